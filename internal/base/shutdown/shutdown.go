// Package shutdown lets a server tell its requests that it is too late to start a call to Harvest.
//
// That cannot be done by ending a request's own context, which would also cut off the calls that are under way.
package shutdown

import (
	"context"
	"errors"
)

type sendingKey struct{}

// WithSending returns a context for requests that may be sent until sending ends.
func WithSending(ctx, sending context.Context) context.Context {
	return context.WithValue(ctx, sendingKey{}, sending)
}

// Sending returns the context that ends when a request may no longer be sent. Without WithSending, it never ends.
func Sending(ctx context.Context) context.Context {
	if sending, ok := ctx.Value(sendingKey{}).(context.Context); ok {
		return sending
	}
	return context.Background()
}

// ErrDraining is the cause of an error for work that a process no longer takes on, because it is shutting down.
var ErrDraining = errors.New("shutting down")
