package refresh

import (
	"cmp"
	"context"
	"errors"
	"time"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
)

const (
	// takeoverGrace is how long a grant whose token may have a successor must stay unchanged
	// before that token is sent again, so that a pod that holds the successor can save it.
	takeoverGrace = 15 * time.Second
	// backgroundGrace is how long an unfinished refresh is left alone before that, if nobody needs a new token.
	backgroundGrace = 5 * time.Minute
	// maxSendDelay is the longest from the start of step 4 to step 5. It is far less than a takeover takes.
	maxSendDelay = takeoverGrace / 3
	// pollTimeout ends a task's polling. It allows for another pod's token call, the expiry of its lease, and a takeover.
	pollTimeout = CallTimeout + lease.TTL + takeoverGrace
)

// errPollAgain sends a task back to step 1. It never reaches a caller.
var errPollAgain = errors.New("another pod may be refreshing the grant")

// protocol takes tasks through steps 1 to 4, which decide whether a refresh
// token may be sent. The package comment lists the steps.
type protocol struct {
	*Config
	queue     *queue
	admission *admission
	sender    *sender
	reauth    *reauthTracker
	// running is all the work that the process waits for when it closes.
	running *sched.WaitGroup
	// untilDraining ends at Drain, or when the process begins to close.
	untilDraining context.Context
}

// draining reports whether the process is about to exit, and might not have time to save new tokens.
func (p *protocol) draining() bool { return p.untilDraining.Err() != nil }

// run tries to meet the task's goal, by waiting for another pod's refresh or by
// making one. It returns the record as it stands afterwards, which may not meet
// the goal: a failed token call, for one, shows in the record and is no error.
func (p *protocol) run(t *task) (*grant.Record, error) {
	var timer takeoverTimer
	deadline := p.Sched.Uptime() + pollTimeout
	for pause := firstPollInterval; p.Sched.Uptime() < deadline; pause = min(2*pause, PollInterval) {
		record, err := p.poll(t, &timer, pause)
		// A task that waits for another pod does not keep its turn meanwhile.
		t.endTurn()
		if !errors.Is(err, errPollAgain) {
			return record, err
		}
		if !sched.Sleep(p.UntilClosing, p.Sched, pause) {
			return nil, records.ErrClosed
		}
	}
	return nil, ErrStillRefreshing
}

// poll is step 1: it reads the grant, and decides whether to end the task, to
// wait or to refresh. If it returns errPollAgain, it is called again after pause.
func (p *protocol) poll(t *task, timer *takeoverTimer, pause time.Duration) (*grant.Record, error) {
	// Sync first writes back any later tokens that this pod holds, so the pod never sends a token that it knows is spent.
	stored, err := p.Cache.Sync(p.UntilClosing, t.user)
	if err != nil {
		return nil, err
	}
	record, err := stored.Found()
	if err != nil {
		return nil, err
	}

	now := p.Records.Now()
	switch {
	case t.goal.metBy(record, now, p.Records.RefreshAhead):
		return record, nil
	case record.Refresh.Empty():
		return p.reauth.checkUnrefreshable(t.user, record, t.goal), nil
	case t.goal.Trigger == Probe && (stored.Leased || record.MayHaveSuccessor()):
		// A probe does not wait for another pod. It can use the made-up token instead.
		return record, nil
	case stored.Leased:
		// Another pod is refreshing the grant. If it dies, takeoverGrace begins when its lease expires.
		*timer = takeoverTimer{}
		return nil, errPollAgain
	case p.Exchange == nil, !t.goal.allowsSending(record, now, p.Records.RefreshAhead):
		return record, nil
	case p.draining():
		return nil, records.ErrClosed
	}

	if record.MayHaveSuccessor() {
		// Another pod may hold the tokens that replaced these, so this is a takeover.
		canWait := t.goal.callKind() == sharedstate.Background && record.Usable(now)
		if canWait && grant.Within(backgroundGrace, record.History.SentAt, now) {
			return nil, errTakeoverDeferred
		}
		timer.advance(stored, pause)
		if timer.elapsed <= takeoverGrace {
			t.takingOver.Store(true)
			if !timer.started {
				timer.started = p.requestWriteBack(t.user)
			}
			return nil, errPollAgain
		}
	}

	waited, err := p.awaitTurn(t)
	if p.draining() {
		// Another pod may have met the goal during the wait. If not, the next poll refuses.
		return nil, errPollAgain
	}
	if err != nil {
		return nil, err
	}
	if waited {
		// Another pod may have refreshed the grant meanwhile.
		return p.poll(t, timer, 0)
	}
	return p.refresh(t, stored)
}

// awaitTurn returns once the task may go on to step 2, and reports whether it has had to wait for that.
func (p *protocol) awaitTurn(t *task) (waited bool, err error) {
	if err := p.admission.precheck(t.goal.callKind()); err != nil {
		return false, err
	}
	// A probe needs no turn, since all the turns may be waiting for it.
	if t.leaveQueue != nil || t.goal.Trigger == Probe {
		return false, nil
	}
	turn, waited, err := p.queue.enter(t.whileQueuing, t.goal)
	if err != nil {
		// If something else has held the queue up, that is the better reason to give.
		return waited, cmp.Or(p.admission.precheck(t.goal.callKind()), err)
	}
	t.leaveQueue = func() { p.queue.leave(turn) }
	return waited, nil
}

// A takeoverTimer measures how long a grant has stayed unchanged. It
// adds up the pauses between polls instead of reading a clock, so that time in
// which Redis does not respond, and could not take a save either, does not count.
type takeoverTimer struct {
	// value is what Redis held at the last poll.
	value grant.Raw
	// started means that the other pods have been asked to write back.
	started bool
	elapsed time.Duration
}

// advance adds pause to a timer that has started. It resets the timer if the grant has changed since the last poll.
func (t *takeoverTimer) advance(stored *records.Stored, pause time.Duration) {
	if t.value != stored.Raw {
		*t = takeoverTimer{value: stored.Raw}
	}
	if t.started {
		t.elapsed += pause
	}
}

// requestWriteBack asks every pod that holds later tokens for user to save them,
// and reports whether Redis took the request. That also shows that Redis would
// take such a save, so the grace must not begin any sooner.
func (p *protocol) requestWriteBack(user string) bool {
	err := p.Shared.Update(p.UntilClosing, func(state *sharedstate.State, now time.Time) bool {
		state.RequestCheck(user, now)
		return true
	})
	if err != nil {
		return false
	}
	p.Log.Warn("another pod may hold later tokens; giving it time to save them", "user", user)
	return true
}

// refresh takes steps 2 to 7 for the grant that step 1 has read. It returns errPollAgain if another pod got
// there first, or if this one has begun to drain.
func (p *protocol) refresh(t *task, stored *records.Stored) (*grant.Record, error) {
	call := sharedstate.Call{ID: p.Sched.NewID(), Kind: t.goal.callKind(), User: t.user, AtRisk: !stored.OutcomeUnknown}

	// Step 2: acquire the lease.
	userLease := lease.New(p.DB, p.Sched, lease.Job{User: t.user}, lease.TTL)
	status, err := userLease.Acquire(p.UntilClosed)
	if err == nil && status == lease.Refused {
		return nil, errPollAgain
	}
	// The lease is released after an error too, since Redis may have granted it and only the response been lost.
	release := p.keepAlive(userLease)
	defer release()
	if err != nil {
		return nil, err
	}

	// Step 3: ask the breaker. This must come after step 1, so that if the grant was
	// read from a Redis that has lost writes, the shared state shows the loss too.
	//
	// If the access token has expired, a request on another pod may be waiting for
	// this lease. It would be admitted sooner than a background call, which therefore gives way.
	failIfBusy := call.Kind == sharedstate.Background && !stored.Usable(p.Records.Now())
	err = p.admission.admit(&call, failIfBusy)
	if p.draining() {
		p.sender.cancelCall(call)
		return nil, errPollAgain
	}
	if err != nil {
		p.sender.cancelCall(call)
		return nil, err
	}

	// Step 4: store SentAt. The compare-and-set fails if the grant has changed since
	// step 1, as it has if another pod refreshed it just before this one got the lease.
	// The write has priority because it holds up a permit, and so that a connection is open for the save.
	began := p.Sched.Uptime()
	stored.History.SentAt = p.Records.Now()
	swapped, err := p.Records.WriteHistory(redisconn.WithPriority(p.UntilClosed), stored)
	if err != nil {
		// Redis may have taken the write, and only the response been lost.
		p.sender.clearSentAt(stored)
		p.sender.cancelCall(call)
		return nil, err
	}
	if !swapped {
		p.sender.cancelCall(call)
		return nil, errPollAgain
	}
	// If the process has been frozen, another pod may have taken over and spent the token.
	wasFrozen := p.Sched.Uptime()-began > maxSendDelay
	if wasFrozen || p.draining() {
		p.sender.clearSentAt(stored)
		p.sender.cancelCall(call)
		return nil, errPollAgain
	}

	return p.sender.send(t, call, stored.Record)
}

// keepAlive renews the lease in the background. Calling release stops that, and releases the lease in the background.
func (p *protocol) keepAlive(userLease lease.Lease) (release func()) {
	ctx, cancel := context.WithCancel(p.UntilClosed)
	p.running.Go(p.Sched, func() {
		userLease.KeepAlive(ctx)
		userLease.Release(p.UntilClosed)
	})
	return cancel
}
