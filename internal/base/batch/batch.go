// Package batch lets concurrent requests share round trips to a server.
//
// A Batcher makes one call at a time. A request that finds it idle is sent at
// once, alone. The requests that arrive during a call form the next batch, which
// is sent as soon as that call returns. So batching needs no timer, and a request
// is only ever sent in a call that starts after the request arrived.
package batch

import (
	"context"
	"math"
	"sync"
	"time"
)

// MaxSize is the most requests in one batch. It keeps a call well within its timeout.
const MaxSize = 512

// A Scheduler starts goroutines and waits for them, as sched.Scheduler does for the token store.
type Scheduler interface {
	Go(work func())
	Wait(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool
}

// A Batcher gathers requests into batches. It is safe for concurrent use. Set its
// exported fields before the first call to Do, and do not copy it afterwards.
type Batcher[Request, Result any] struct {
	// Send makes one call for a batch. It returns one result for each request, in
	// the same order, or else an error, which every request of the batch gets.
	// A request that is sent at once brings its own context. Any other call gets one
	// that never ends, so Send must set a time limit.
	Send func(context.Context, []Request) ([]Result, error)
	// FailFast gives a failed call's error to the requests that waited behind it too,
	// without sending them. No request then waits through two timeouts.
	FailFast bool
	// Sched may be nil, to use the Go runtime.
	Sched Scheduler

	mu sync.Mutex
	// busy is true while a call is under way.
	busy bool
	// waiting holds the batches that wait for that call to end. All but the last are full.
	waiting []*batch[Request, Result]
}

type batch[Request, Result any] struct {
	requests []Request
	// done is closed once results or err is set.
	done    chan struct{}
	results []Result
	err     error
}

// Do sends request, alone or with others, and returns its result. If ctx ends while
// the request is in a batch, Do returns ctx's error, and the request may still be sent.
func (b *Batcher[Request, Result]) Do(ctx context.Context, request Request) (Result, error) {
	var results []Result
	var err error
	joined, index := b.join(request)
	if joined == nil {
		results, err = b.sendAlone(ctx, request)
	} else {
		results, err = b.await(ctx, joined)
	}
	if err != nil {
		var none Result
		return none, err
	}
	return results[index], nil
}

// join adds request to the last batch that waits, and returns that batch and the request's index in it.
// If the Batcher is idle, join marks it busy and returns nil, and sendAlone must follow.
func (b *Batcher[Request, Result]) join(request Request) (joined *batch[Request, Result], index int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.busy {
		b.busy = true
		return nil, 0
	}
	if len(b.waiting) == 0 || len(b.waiting[len(b.waiting)-1].requests) == MaxSize {
		b.waiting = append(b.waiting, &batch[Request, Result]{requests: make([]Request, 0, 16), done: make(chan struct{})})
	}
	last := b.waiting[len(b.waiting)-1]
	last.requests = append(last.requests, request)
	return last, len(last.requests) - 1
}

func (b *Batcher[Request, Result]) await(ctx context.Context, joined *batch[Request, Result]) ([]Result, error) {
	if !b.scheduler().Wait(ctx, joined.done, math.MaxInt64) {
		return nil, ctx.Err()
	}
	return joined.results, joined.err
}

// sendAlone sends one request on the calling goroutine. It leaves the requests that
// arrive meanwhile to a new goroutine, so that this one does not wait for them.
func (b *Batcher[Request, Result]) sendAlone(ctx context.Context, request Request) (results []Result, err error) {
	// This is deferred so that a panic which net/http recovers does not leave the Batcher busy for good.
	defer func() {
		serverErr := err
		if ctx.Err() != nil {
			// The caller gave up, which says nothing about the server.
			serverErr = nil
		}
		next := b.takeNext(serverErr)
		if next != nil {
			b.scheduler().Go(func() { b.drain(next) })
		}
	}()
	return b.Send(ctx, []Request{request})
}

// drain sends next, and then batch after batch until none waits.
func (b *Batcher[Request, Result]) drain(next *batch[Request, Result]) {
	for next != nil {
		next.results, next.err = b.Send(context.Background(), next.requests)
		close(next.done)
		next = b.takeNext(next.err)
	}
}

// takeNext removes and returns the batch to send after a call that has ended with previousErr.
// If there is none, it marks the Batcher idle and returns nil.
func (b *Batcher[Request, Result]) takeNext(previousErr error) *batch[Request, Result] {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.FailFast && previousErr != nil {
		for _, failed := range b.waiting {
			failed.err = previousErr
			close(failed.done)
		}
		b.waiting = nil
	}
	if len(b.waiting) == 0 {
		b.waiting = nil
		b.busy = false
		return nil
	}
	next := b.waiting[0]
	b.waiting = b.waiting[1:]
	return next
}

func (b *Batcher[Request, Result]) scheduler() Scheduler {
	if b.Sched == nil {
		return goRuntime{}
	}
	return b.Sched
}

// goRuntime is the default Scheduler. Its Wait has no time limit, since a Batcher sets none.
type goRuntime struct{}

func (goRuntime) Go(work func()) { go work() }

func (goRuntime) Wait(ctx context.Context, signal <-chan struct{}, _ time.Duration) bool {
	select {
	case <-signal:
		return true
	case <-ctx.Done():
		return false
	}
}
