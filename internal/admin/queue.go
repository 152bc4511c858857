package admin

import (
	"context"
	"net/http"
	"time"

	"harvest-proxy/internal/base/problem"
)

const (
	// maxRunning is half of a pod's connections to Redis, which leaves the rest to its other work.
	maxRunning = 4
	// maxQueueWait is how long a request waits for its turn.
	maxQueueWait = 20 * time.Second
)

var errQueueTooLong = &problem.Error{
	Code:       problem.Overloaded,
	Message:    "Too many calls to the admin API are waiting, and this one was not carried out. Make fewer at a time.",
	RetryAfter: maxQueueWait,
}

// A queue limits the concurrent requests to routes that take a connection to Redis each, instead of sharing
// round trips. A crowd of them would otherwise wait for connections, and time out as if Redis were down.
type queue struct {
	// running has one element for each request that has its turn.
	running chan struct{}
}

func newQueue() queue { return queue{running: make(chan struct{}, maxRunning)} }

// A route responds to a request whose body has been read.
type route[T any] func(r *http.Request, body []byte) (T, error)

// queued returns a route that waits for its turn in q.
func queued[T any](q queue, next route[T]) route[T] {
	return func(r *http.Request, body []byte) (T, error) {
		waiting, cancel := context.WithTimeout(r.Context(), maxQueueWait)
		defer cancel()
		select {
		case q.running <- struct{}{}:
			defer func() { <-q.running }()
			return next(r, body)
		case <-waiting.Done():
			var none T
			return none, errQueueTooLong
		}
	}
}
