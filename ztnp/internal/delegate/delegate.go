// Package delegate lets ztnpmcp tell ztnphttp that it checks a Permit's
// constraints itself, since only it knows which tool a request calls. It is
// internal so that no public option can switch that check off.
package delegate

import "context"

// A mark names its Handler or Transport, since a context travels on to others.
type key[T any] struct{ to *T }

// With marks the requests that to makes or serves under ctx.
func With[T any](ctx context.Context, to *T) context.Context {
	return context.WithValue(ctx, key[T]{to}, true)
}

// Is reports whether ctx is marked for to.
func Is[T any](ctx context.Context, to *T) bool { return ctx.Value(key[T]{to}) != nil }
