// Package delegate lets ztnpmcp tell ztnphttp that it checks a Permit's
// constraints itself, since only it knows which tool a request calls. It is
// internal so that no public option can switch that check off.
package delegate

import "context"

type key struct{}

// With marks the requests made or served under ctx.
func With(ctx context.Context) context.Context { return context.WithValue(ctx, key{}, true) }

// Is reports whether ctx is marked.
func Is(ctx context.Context) bool { return ctx.Value(key{}) != nil }
