// Package batch lets concurrent requests share round trips to a server.
//
// A Batcher makes one call at a time. A request that finds it idle is sent at
// once, alone. The requests that arrive during a call form the next batch, which
// is sent as soon as that call returns. So batching needs no timer, and a request
// is only ever sent in a call that starts after the request arrived.
package batch

import "sync"

// A Batcher gathers requests into batches. It is safe for concurrent use. Set its
// exported fields before the first call to Do, and do not copy it afterwards.
type Batcher[Request, Result any] struct {
	// Send makes one call for a batch. It returns one result for each request, in
	// the same order, or else an error, which every request of the batch gets.
	Send func([]Request) ([]Result, error)
	// FailFast gives a failed call's error to the batch that waited behind it too,
	// without sending that batch. No request then waits through two timeouts.
	FailFast bool

	mu sync.Mutex
	// busy is true while a call is under way.
	busy bool
	// next holds the requests that wait for that call to end. It is nil if there are none.
	next *batch[Request, Result]
}

type batch[Request, Result any] struct {
	requests []Request
	// done is closed once results or err is set.
	done    chan struct{}
	results []Result
	err     error
}

// Do sends request, alone or with others, and returns its result.
func (b *Batcher[Request, Result]) Do(request Request) (Result, error) {
	var results []Result
	var err error
	joined, index := b.join(request)
	if joined == nil {
		results, err = b.sendAlone(request)
	} else {
		<-joined.done
		results = joined.results
		err = joined.err
	}
	if err != nil {
		var none Result
		return none, err
	}
	return results[index], nil
}

// join adds request to the next batch, and returns that batch and the request's index in it.
// If the Batcher is idle, join marks it busy and returns nil, and sendAlone must follow.
func (b *Batcher[Request, Result]) join(request Request) (joined *batch[Request, Result], index int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.busy {
		b.busy = true
		return nil, 0
	}
	if b.next == nil {
		b.next = &batch[Request, Result]{requests: make([]Request, 0, 16), done: make(chan struct{})}
	}
	b.next.requests = append(b.next.requests, request)
	return b.next, len(b.next.requests) - 1
}

// sendAlone sends one request on the calling goroutine. It leaves the requests that
// arrive meanwhile to a new goroutine, so that this one does not wait for them.
func (b *Batcher[Request, Result]) sendAlone(request Request) (results []Result, err error) {
	// This is deferred so that a panic which net/http recovers does not leave the Batcher busy for good.
	defer func() {
		if next := b.takeNext(); next != nil {
			go b.drain(next, err)
		}
	}()
	return b.Send([]Request{request})
}

// drain sends next, and then batch after batch until none waits.
// previousErr is the error of the call that next has waited behind.
func (b *Batcher[Request, Result]) drain(next *batch[Request, Result], previousErr error) {
	for next != nil {
		if b.FailFast && previousErr != nil {
			next.err = previousErr
			previousErr = nil
		} else {
			next.results, next.err = b.Send(next.requests)
			previousErr = next.err
		}
		close(next.done)
		next = b.takeNext()
	}
}

// takeNext removes and returns the batch that waits. If there is none, it marks the Batcher idle and returns nil.
func (b *Batcher[Request, Result]) takeNext() *batch[Request, Result] {
	b.mu.Lock()
	defer b.mu.Unlock()
	next := b.next
	b.next = nil
	b.busy = next != nil
	return next
}
