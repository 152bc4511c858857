package refresh

import (
	"context"
	"sync/atomic"

	"harvest-proxy/internal/store/grant"
)

// A task is this process's one run of the protocol for a user, which any number
// of callers can wait for. No caller can cancel it, because the response to its
// token call may hold the only copy of the next refresh token.
type task struct {
	user string
	// goal is that of the caller who started the task.
	goal Goal

	// whileQueuing ends when the task is to wait no longer for a turn. stopQueuing ends it.
	whileQueuing context.Context
	stopQueuing  context.CancelFunc
	// leaveQueue is set while the task has a turn. Only the task's own goroutine uses it.
	leaveQueue func()

	// ready is closed once record, err and unsaved are set. They do not change afterwards.
	ready  chan struct{}
	record *grant.Record
	err    error
	// unsaved means that record has new tokens that Redis did not take. The task keeps running until it does.
	unsaved bool

	// tokenSent is set when the refresh token is sent, and cleared if no new
	// tokens come back. To exit while such a task runs may lose the grant.
	tokenSent atomic.Bool
	// takingOver means that the task has had to give another pod time to save, so callers should wait longer.
	takingOver atomic.Bool
}

// endTurn lets the next task in the queue go on, if this one has a turn.
func (t *task) endTurn() {
	if t.leaveQueue != nil {
		t.leaveQueue()
		t.leaveQueue = nil
	}
}

// publishUnsaved gives the waiting callers new tokens that could not be saved yet.
func (t *task) publishUnsaved(record *grant.Record) {
	t.record = record
	t.unsaved = true
	close(t.ready)
}

// finish gives the waiting callers the task's result, unless publishUnsaved has given them one already.
func (t *task) finish(record *grant.Record, err error) {
	if t.unsaved {
		return
	}
	t.record = record
	t.err = err
	close(t.ready)
}
