package redisconn

import (
	"context"

	"github.com/redis/go-redis/v9"
)

// PriorityConnections is how many connections to each server are kept for commands with priority. It
// is as many as there can be token calls at once. Like any others, they are opened only when needed.
const PriorityConnections = 6

type priorityKey struct{}

// WithPriority returns a context whose calls to Redis wait behind no others. It is for the save of new tokens.
func WithPriority(ctx context.Context) context.Context {
	return context.WithValue(ctx, priorityKey{}, true)
}

// HasPriority reports whether ctx comes from WithPriority.
func HasPriority(ctx context.Context) bool { return ctx.Value(priorityKey{}) != nil }

// A Limiter is a go-redis hook that keeps PriorityConnections of one pool from commands without priority.
type Limiter struct {
	// inUse has one element for each connection that such a command has.
	inUse chan struct{}
}

// NewLimiter returns a Limiter for a pool of this size.
func NewLimiter(poolSize int) *Limiter {
	return &Limiter{inUse: make(chan struct{}, max(1, poolSize-PriorityConnections))}
}

// run calls send once the limit allows it. It gives up with an error on each of cmds if ctx ends first.
func (l *Limiter) run(ctx context.Context, send func(context.Context) error, cmds ...redis.Cmder) error {
	if HasPriority(ctx) {
		return send(ctx)
	}
	select {
	case l.inUse <- struct{}{}:
		defer func() { <-l.inUse }()
		// The commands that set a new connection up come through this hook too, and must not wait for another.
		return send(WithPriority(ctx))
	case <-ctx.Done():
		for _, cmd := range cmds {
			cmd.SetErr(ctx.Err())
		}
		return ctx.Err()
	}
}

// DialHook implements redis.Hook.
func (l *Limiter) DialHook(next redis.DialHook) redis.DialHook { return next }

// ProcessHook implements redis.Hook.
func (l *Limiter) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		return l.run(ctx, func(ctx context.Context) error { return next(ctx, cmd) }, cmd)
	}
}

// ProcessPipelineHook implements redis.Hook.
func (l *Limiter) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		return l.run(ctx, func(ctx context.Context) error { return next(ctx, cmds) }, cmds...)
	}
}
