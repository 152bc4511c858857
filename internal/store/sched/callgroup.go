package sched

import (
	"context"
	"sync"
)

// A CallGroup lets concurrent callers that want the same thing share one call for
// it, as x/sync/singleflight does. Its zero value is ready for use.
type CallGroup[T any] struct {
	mu    sync.Mutex
	calls map[string]*Call[T]
}

// A Call is work that several callers may wait for. It goes on when one of them stops waiting.
type Call[T any] struct {
	done  chan struct{}
	value T
	err   error
}

// Join returns the call that is under way for key, or starts work as that call.
func (g *CallGroup[T]) Join(s Scheduler, key string, work func() (T, error)) *Call[T] {
	g.mu.Lock()
	defer g.mu.Unlock()
	if c := g.calls[key]; c != nil {
		return c
	}
	if g.calls == nil {
		g.calls = map[string]*Call[T]{}
	}
	c := &Call[T]{done: make(chan struct{})}
	g.calls[key] = c
	s.Go(func() {
		c.value, c.err = work()
		g.mu.Lock()
		defer g.mu.Unlock()
		delete(g.calls, key)
		close(c.done)
	})
	return c
}

// Done returns a channel that is closed when the call has ended.
func (c *Call[T]) Done() <-chan struct{} { return c.done }

// Result waits for the call and returns its result. If ctx ends first, it returns ctx's cause.
func (c *Call[T]) Result(ctx context.Context, s Scheduler) (T, error) {
	if !s.Wait(ctx, c.done, Forever) {
		var zero T
		return zero, context.Cause(ctx)
	}
	return c.value, c.err
}
