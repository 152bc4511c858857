package pacing

import (
	_ "embed"
	"sync"

	"github.com/redis/go-redis/v9"
)

var (
	//go:embed lua/take.lua
	takeSource string
	takeScript = redis.NewScript(takeSource)
)

// A batcher takes one window's free slots for new tickets. The tickets that
// arrive while a call to Redis is under way share the next call.
type batcher struct {
	mu   sync.Mutex
	busy bool
	// next is the batch that waits for its turn, if any.
	next *batch
}

type batch struct {
	// args are those of take.lua, as go-redis takes them.
	args []any
	// done is closed once taken and err are set.
	done  chan struct{}
	taken int
	err   error
}

// join makes the ticket part of the next batch, and reports whether it got a slot.
// If no call is under way it only reports that it is first, and leave must follow.
func (b *batcher) join(w *window, ticket uint64) (first, taken bool, err error) {
	b.mu.Lock()
	if !b.busy {
		b.busy = true
		b.mu.Unlock()
		return true, false, nil
	}
	if b.next == nil {
		b.next = &batch{args: append(make([]any, 0, 32), w.limit.Count, w.limit.hold().Microseconds()), done: make(chan struct{})}
	}
	joined := b.next
	place := len(joined.args) - 2
	joined.args = append(joined.args, ticket)
	b.mu.Unlock()
	<-joined.done
	return false, place < joined.taken, joined.err
}

// leave follows the first ticket's own call, and sends the batches that wait. One
// that has waited through a failure shares it, and so waits only once.
func (b *batcher) leave(client redis.Scripter, w *window, failure error) {
	next := b.take()
	if next == nil {
		return
	}
	go func() {
		for ; next != nil; next = b.take() {
			if next.err = failure; failure == nil {
				ctx, cancel := bounded()
				next.taken, next.err = takeScript.Run(ctx, client, w.keys[:], next.args...).Int()
				cancel()
				failure = next.err
			} else {
				failure = nil
			}
			close(next.done)
		}
	}()
}

// take returns the next batch, or else leaves the batcher idle.
func (b *batcher) take() (next *batch) {
	b.mu.Lock()
	defer b.mu.Unlock()
	next, b.next, b.busy = b.next, nil, b.next != nil
	return next
}
