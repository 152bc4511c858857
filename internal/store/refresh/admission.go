package refresh

import (
	"context"
	"sync"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
)

// A pod's back-off doubles from minBackOff to maxBackOff.
const (
	minBackOff = 2 * time.Second
	maxBackOff = 30 * time.Second
)

// admission decides when this pod may call the token endpoint. Two things can
// hold a call back: the breaker that all pods share, and this pod's own back-off
// after a local failure, which is a failed connection or invalid_client.
type admission struct {
	shared  *sharedstate.Client
	clock   *sched.Clock
	sched   sched.Scheduler
	permits *permitPoller

	mu            sync.Mutex
	backOff       time.Duration // zero unless the last call failed locally
	backOffUntil  time.Duration // an uptime
	backOffReason string
}

// precheck returns an error if what the pod already knows rules out a call of this kind. It does not call Redis.
func (a *admission) precheck(kind sharedstate.Kind) error {
	if kind == sharedstate.Manual {
		return nil
	}
	state := a.shared.Recent()
	reason, wait := state.Stopped(kind, a.clock.Now())
	wontWait := kind == sharedstate.Background || kind == sharedstate.Awaited && wait > maxStopWait
	if reason != "" && wontWait {
		return stoppedError(reason, wait)
	}

	a.mu.Lock()
	defer a.mu.Unlock()
	if left := a.backOffUntil - a.sched.Uptime(); left > 0 {
		return callFailedError(a.backOffReason, left).Because(ErrStopped)
	}
	return nil
}

// admit waits until the breaker has admitted call. With failIfBusy, it does not
// wait for other calls to end.
//
// The caller must report every call whose Until has been set, even after an
// error: Redis may have stored the admission and only its response been lost.
func (a *admission) admit(call *sharedstate.Call, failIfBusy bool) error {
	if err := a.precheck(call.Kind); err != nil {
		return err
	}
	// Starting the back-off again makes a failing pod try one call at a time, and leave the other permits to healthy pods.
	a.mu.Lock()
	a.backOffUntil = a.sched.Uptime() + a.backOff
	a.mu.Unlock()

	return a.permits.acquire(call, failIfBusy)
}

// updateBackOff lengthens this pod's back-off after a local failure, and ends it after any other outcome.
func (a *admission) updateBackOff(response grant.Response) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if response.Outcome.LocalFailure() {
		a.backOff = min(max(minBackOff, 2*a.backOff), maxBackOff)
		a.backOffReason = response.Reason
	} else {
		a.backOff = 0
	}
	a.backOffUntil = a.sched.Uptime() + a.backOff
}

// report tells the breaker the outcome of call, which frees the call's permit.
func (a *admission) report(ctx context.Context, call sharedstate.Call, response grant.Response) error {
	return a.shared.Update(ctx, func(state *sharedstate.State, now time.Time) bool {
		state.Breaker.Finish(call, response, now)
		return true
	})
}
