// Package sched is the token store's only way to time, goroutines and chance.
// A simulation can therefore run the same code one step at a time, from a seed.
//
// Code that uses a Scheduler blocks only in Wait and in calls to Redis or
// Harvest, and holds no lock while it does.
package sched

import (
	"context"
	"crypto/rand"
	mathrand "math/rand/v2"
	"sync"
	"time"
)

// A Scheduler runs one process's work.
type Scheduler interface {
	// Now reads the machine's clock, which may be wrong.
	Now() time.Time
	// Uptime never jumps, so it is what waits and ages are measured with.
	Uptime() time.Duration
	// Go runs work beside its caller.
	Go(work func())
	// Wait blocks until it receives from signal, which may be nil, or until limit
	// has passed or ctx has ended. It reports whether it received.
	Wait(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool
	// WithTimeout is context.WithTimeout on this Scheduler's time.
	WithTimeout(ctx context.Context, limit time.Duration) (context.Context, context.CancelFunc)
	// Jitter returns a random duration from zero to limit.
	Jitter(limit time.Duration) time.Duration
	// NewID returns text that no other call returns, in any process.
	NewID() string
}

// Forever is a limit that is never reached.
const Forever = 100 * 365 * 24 * time.Hour

// Sleep waits for d, and reports false if ctx ends first.
func Sleep(ctx context.Context, s Scheduler, d time.Duration) bool {
	s.Wait(ctx, nil, d)
	return ctx.Err() == nil
}

// Real is the Scheduler of a real process.
type Real struct{}

var started = time.Now()

func (Real) Now() time.Time                           { return time.Now() }
func (Real) Uptime() time.Duration                    { return time.Since(started) }
func (Real) Go(work func())                           { go work() }
func (Real) Jitter(limit time.Duration) time.Duration { return mathrand.N(max(0, limit) + 1) }
func (Real) NewID() string                            { return rand.Text() }

func (Real) WithTimeout(ctx context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	return context.WithTimeout(ctx, limit)
}

func (Real) Wait(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool {
	select {
	case <-signal:
		return true
	case <-ctx.Done():
	case <-time.After(limit):
	}
	return false
}

// A Signal wakes one waiter, now or at its next Wait. Make it with NewSignal.
type Signal chan struct{}

// NewSignal returns a Signal that has not been raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// A Group is work that can be waited for. Its zero value is ready for use.
type Group struct {
	mu      sync.Mutex
	running int
	idle    chan struct{} // closed when running falls to zero
}

// Go runs work as part of the group.
func (g *Group) Go(s Scheduler, work func()) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.running++; g.running == 1 {
		g.idle = make(chan struct{})
	}
	s.Go(func() {
		work()
		g.mu.Lock()
		defer g.mu.Unlock()
		if g.running--; g.running == 0 {
			close(g.idle)
		}
	})
}

// Wait returns when none of the group's work is running, or ctx has ended.
func (g *Group) Wait(ctx context.Context, s Scheduler) {
	g.mu.Lock()
	running, idle := g.running, g.idle
	g.mu.Unlock()
	if running > 0 {
		s.Wait(ctx, idle, Forever)
	}
}
