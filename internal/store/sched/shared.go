package sched

import (
	"context"
	"sync"
)

// Shared lets the callers that want the same thing at once share one call for
// it. Its zero value is ready for use.
type Shared[T any] struct {
	mu    sync.Mutex
	calls map[string]*Call[T]
}

// A Call goes on, for the others' sake, when one of its callers stops waiting.
type Call[T any] struct {
	done  chan struct{}
	value T
	err   error
}

// Join returns the call that is under way for key, or starts work as that call.
func (g *Shared[T]) Join(s Scheduler, key string, work func() (T, error)) *Call[T] {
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

// Done is closed when the call has ended.
func (c *Call[T]) Done() <-chan struct{} { return c.done }

// Result waits for the call, unless ctx ends first.
func (c *Call[T]) Result(ctx context.Context, s Scheduler) (value T, err error) {
	if !s.Wait(ctx, c.done, Forever) {
		return value, context.Cause(ctx)
	}
	return c.value, c.err
}
