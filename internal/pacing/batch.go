package pacing

import (
	"sync"
	"time"
)

// A question asks for a ticket's turn.
type question struct {
	*ticket
	patience time.Duration
}

// An oracle answers questions, in one round trip, with each one's wait in microseconds.
type oracle func([]question) ([]int64, error)

// A batcher keeps to one call to Redis at a time. The questions that arrive
// while a call is under way share the next.
type batcher struct {
	mu   sync.Mutex
	busy bool
	// next is the batch that waits for its turn, if any.
	next *batch
}

type batch struct {
	questions []question
	// done is closed once waits or err is set.
	done  chan struct{}
	waits []int64
	err   error
}

// ask returns q's wait.
func (b *batcher) ask(q question, call oracle) (time.Duration, error) {
	joined, place := b.join(q)
	if joined == nil {
		joined = &batch{}
		joined.waits, joined.err = call([]question{q})
		if next := b.take(); next != nil {
			go b.send(next, call, joined.err)
		}
	} else {
		<-joined.done
	}
	if joined.err != nil {
		return 0, joined.err
	}
	return time.Duration(joined.waits[place]) * time.Microsecond, nil
}

// join adds q to the next batch. If no call is under way it returns nil, and the call is q's to make.
func (b *batcher) join(q question) (joined *batch, place int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !b.busy {
		b.busy = true
		return nil, 0
	}
	if b.next == nil {
		b.next = &batch{questions: make([]question, 0, 16), done: make(chan struct{})}
	}
	b.next.questions = append(b.next.questions, q)
	return b.next, len(b.next.questions) - 1
}

// send sends batches until none waits. One that has waited through a failure shares it, and so waits only once.
func (b *batcher) send(next *batch, call oracle, failure error) {
	for ; next != nil; next = b.take() {
		if next.err, failure = failure, nil; next.err == nil {
			next.waits, next.err = call(next.questions)
			failure = next.err
		}
		close(next.done)
	}
}

// take returns the next batch, or else leaves the batcher idle.
func (b *batcher) take() (next *batch) {
	b.mu.Lock()
	defer b.mu.Unlock()
	next, b.next, b.busy = b.next, nil, b.next != nil
	return next
}
