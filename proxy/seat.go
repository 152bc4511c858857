package proxy

import (
	"context"
	"sync"
	"sync/atomic"
	"time"
)

// A seat is one request's place in a flight.
//
// It is also the context of what the request does for the flight. That outlasts the request's own
// caller, for as long as anyone wants the answer. Most reads never wait and never share, and to
// make such a context costs them a few percent of their CPU, so it is made only when it is first used.
type seat struct {
	flight  *flight
	request *request
	left    atomic.Bool

	detaching    sync.Once
	detached     context.Context
	cancel       context.CancelFunc
	stopWatching func() bool
}

func (s *seat) detach() context.Context {
	s.detaching.Do(func() {
		s.detached, s.cancel = context.WithCancel(context.WithoutCancel(s.request.ctx))
		s.stopWatching = context.AfterFunc(s.request.ctx, s.vacate)
	})
	return s.detached
}

func (s *seat) Deadline() (time.Time, bool) { return time.Time{}, false }
func (s *seat) Done() <-chan struct{}       { return s.detach().Done() }
func (s *seat) Err() error                  { return s.detach().Err() }
func (s *seat) Value(key any) any           { return s.detach().Value(key) }

// abandon ends what the request is doing for the flight.
func (s *seat) abandon() {
	s.detach()
	s.cancel()
}

// vacate follows a hang-up, or leave.
func (s *seat) vacate() {
	if !s.left.Swap(true) {
		s.flight.leave()
	}
}

// leave is called once, when the request has no more use for the flight or its answer.
func (s *seat) leave() {
	s.detaching.Do(func() { s.detached, s.cancel = s.request.ctx, func() {} })
	if s.stopWatching != nil {
		s.stopWatching()
	}
	s.vacate()
}
