// Package muacptrace lets this module's tests fix the choices of an EDHOC run,
// so that it reproduces a published trace. Users cannot import it, and so cannot
// be led to reuse an ephemeral key.
package muacptrace

import "context"

// Choices replaces what a party would pick.
type Choices struct {
	// Ephemeral is the private key X or Y.
	Ephemeral []byte
	// Preferred are suites that the initiator lists before the selected one.
	Preferred []int
}

type key struct{}

// With returns a context that carries c.
func With(ctx context.Context, c Choices) context.Context { return context.WithValue(ctx, key{}, c) }

// From returns the choices in ctx, or none.
func From(ctx context.Context) Choices {
	c, _ := ctx.Value(key{}).(Choices)
	return c
}
