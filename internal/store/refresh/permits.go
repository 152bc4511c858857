package refresh

import (
	"context"
	"slices"
	"sync"
	"time"

	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
)

const (
	// maxStopWait is the longest stop of the breaker that a caller waits out. A longer one is an error at once.
	maxStopWait = 8 * time.Second
	// The pause between two polls of the breaker is random, up to a limit that lies between these.
	minPermitPause = 2 * time.Millisecond
	maxPermitPause = 100 * time.Millisecond
)

// permitTimeouts says how long each kind of call waits for a permit.
var permitTimeouts = map[sharedstate.Kind]time.Duration{
	sharedstate.Background: 2 * time.Second,
	sharedstate.Awaited:    WaitTimeout,
	sharedstate.Manual:     WaitTimeout,
	sharedstate.Probe:      0,
}

// A permitPoller gets the breaker's permits for a pod's token calls. However many calls
// wait, it polls the breaker once for all of them, and asks for them in order.
type permitPoller struct {
	shared *sharedstate.Client
	sched  sched.Scheduler
	// untilDraining ends every wait. Only untilClosing also cuts a poll short, which can leave a permit in Redis.
	untilDraining context.Context
	untilClosing  context.Context
	// probeIfDue starts a probe in the background, if the breaker wants one.
	probeIfDue func()

	mu      sync.Mutex
	waiting []*permitRequest
}

// A permitRequest is one call's wait for a permit.
type permitRequest struct {
	call *sharedstate.Call
	// failIfBusy means that the call does not wait for other calls to end.
	failIfBusy bool
	deadline   time.Duration // an uptime

	// wait and stopReason are what the breaker said at the last poll. A wait of zero is a permit.
	wait       time.Duration
	stopReason string

	// done is closed when the wait is over, and err is set.
	done chan struct{}
	err  error
}

// acquire waits until the breaker has admitted call.
func (p *permitPoller) acquire(call *sharedstate.Call, failIfBusy bool) error {
	request := &permitRequest{
		call:       call,
		failIfBusy: failIfBusy,
		deadline:   p.sched.Uptime() + permitTimeouts[call.Kind],
		done:       make(chan struct{}),
	}
	p.mu.Lock()
	p.waiting = append(p.waiting, request)
	if len(p.waiting) == 1 {
		// No call was waiting, so nothing is polling.
		p.sched.Go(p.run)
	}
	p.mu.Unlock()
	p.sched.Wait(context.Background(), request.done, sched.Forever)
	return request.err
}

// run polls until no call waits.
func (p *permitPoller) run() {
	for {
		requests := p.inOrder()
		maxPause, err := p.poll(requests)

		var finished []*permitRequest
		for _, request := range requests {
			if err == nil && request.wait > 0 && request.call.Kind != sharedstate.Probe {
				// If the breaker is open, only a probe can end the wait.
				p.probeIfDue()
			}
			over, requestErr := request.outcome(err, p.sched.Uptime())
			if over {
				request.err = requestErr
				finished = append(finished, request)
			}
		}
		stillWaiting := p.finish(finished)
		if stillWaiting == 0 {
			return
		}
		if len(finished) < len(requests) {
			sched.Sleep(p.untilDraining, p.sched, p.sched.Jitter(maxPause))
		}
	}
}

// inOrder returns the requests that wait, with the background calls last.
func (p *permitPoller) inOrder() []*permitRequest {
	p.mu.Lock()
	defer p.mu.Unlock()
	var awaited, background []*permitRequest
	for _, request := range p.waiting {
		if request.call.Kind == sharedstate.Background {
			background = append(background, request)
		} else {
			awaited = append(awaited, request)
		}
	}
	return append(awaited, background...)
}

// poll asks the breaker to admit each of the calls, and notes what it says in the requests.
// It returns the longest that the pause before the next poll should be.
func (p *permitPoller) poll(requests []*permitRequest) (maxPause time.Duration, err error) {
	if p.untilDraining.Err() != nil {
		return 0, records.ErrClosed
	}
	err = p.shared.Update(p.untilClosing, func(state *sharedstate.State, now time.Time) (admittedAny bool) {
		for _, request := range requests {
			request.stopReason, _ = state.Stopped(request.call.Kind, now)
			request.wait = state.Admit(request.call, now)
			admittedAny = admittedAny || request.wait == 0
		}
		maxPause = maxPauseFor(&state.Breaker, now)
		return admittedAny
	})
	return maxPause, err
}

// maxPauseFor returns a small share of the time that token calls take, so that a free permit is soon used. It is the
// same on every pod, and so is each pod's chance of that permit: one that has just given it back gets no head start.
func maxPauseFor(breaker *sharedstate.Breaker, now time.Time) time.Duration {
	if len(breaker.Calls) == 0 {
		return maxPermitPause
	}
	// Calls are in order of admission.
	oldest := now.Sub(breaker.Calls[0].AdmittedAt())
	return min(max(minPermitPause, oldest/8), maxPermitPause)
}

// finish ends the waits of requests, and returns how many others still wait.
func (p *permitPoller) finish(requests []*permitRequest) (stillWaiting int) {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, request := range requests {
		close(request.done)
	}
	p.waiting = slices.DeleteFunc(p.waiting, func(request *permitRequest) bool { return slices.Contains(requests, request) })
	return len(p.waiting)
}

// outcome reports whether a poll that has ended with pollErr ends the wait, and with what error.
func (r *permitRequest) outcome(pollErr error, uptime time.Duration) (over bool, err error) {
	tooLong := r.wait > min(r.deadline-uptime, maxStopWait)
	onlyBusy := r.wait == sharedstate.Busy && r.stopReason == ""
	switch {
	case pollErr != nil, r.wait == 0:
		return true, pollErr
	case tooLong && r.stopReason != "":
		return true, stoppedError(r.stopReason, r.wait)
	case tooLong, r.failIfBusy && onlyBusy:
		return true, errNotAdmitted
	default:
		return false, nil
	}
}
