// Package sched is the token store's only way to time, goroutines and random
// numbers. A simulation can therefore run the same code one step at a time, and
// repeat a run from its seed.
//
// Code that uses a Scheduler blocks only in Wait and in calls to Redis or
// Harvest, and holds no lock while it does. It has no go statement, time.Now or
// blocking channel operation. Signal, WaitGroup and CallGroup are the usual
// tools for concurrency, built to those rules.
package sched

import (
	"context"
	"crypto/rand"
	mathrand "math/rand/v2"
	"time"
)

// A Scheduler runs one process's work.
type Scheduler interface {
	// Now reads the machine's clock, which may be wrong.
	Now() time.Time
	// Uptime reads a monotonic clock. It never jumps, so waits and ages are measured with it.
	Uptime() time.Duration
	// Go runs work concurrently, like a go statement.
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

// Forever is a limit for Wait that is never reached.
const Forever = 100 * 365 * 24 * time.Hour

// Sleep waits for d, and reports false if ctx ends first.
func Sleep(ctx context.Context, s Scheduler, d time.Duration) bool {
	s.Wait(ctx, nil, d)
	return ctx.Err() == nil
}

// Real is the Scheduler of a real process, which uses the Go runtime.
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
