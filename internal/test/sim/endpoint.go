package sim

import (
	"context"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sharedstate"
)

// A failure is what the token endpoint does wrong during an incident.
type failure string

const (
	actsButFails   failure = "acts on each call but answers 504"
	failsWhenIssue failure = "answers 504 whenever it has issued a token"
	actsButHangs   failure = "acts on each call but never answers"
	failsOutright  failure = "answers 503 without acting"
	failsKnown     failure = "answers 500 without acting, but only to live tokens"
	throttles      failure = "answers 429 with Retry-After"
	rejectsAll     failure = "wrongly answers invalid_grant"
	slow           failure = "answers after up to 35 s"
)

var failures = []failure{actsButFails, actsButFails, failsWhenIssue, actsButHangs, failsOutright, failsKnown, throttles, rejectsAll, slow, slow}

// An endpoint is Harvest's token endpoint, as the pods reach it.
type endpoint struct {
	*world
	// The present or last incident, and the grants that it has destroyed.
	failure                   failure
	failingFrom, failingUntil time.Duration
	destroyed                 int
	// A pause that a pod has been told of runs between these times.
	pausedAt, pausedUntil time.Duration
	// issuedAt is when a pod last got a token, and inFlight counts the calls.
	issuedAt time.Duration
	inFlight int
}

var gatewayTimeout = grant.Response{Outcome: grant.UnknownOutcome, Reason: "504"}

// call is a pod's store.Config.Refresh.
func (e *endpoint) call(ctx context.Context, p *pod, value secret.Value) grant.Response {
	if e.now < p.localFailureUntil {
		p.sleep(e.between(0, time.Second))
		return grant.Response{Outcome: pick(e.loop, grant.NotSent, grant.BadClient), Reason: "its own trouble"}
	}
	e.step("%s sends %s", p.name, value.Reveal())
	e.inFlight++
	defer func() { e.inFlight-- }()
	if (e.crowdOnly || e.incidentOnly && e.failure != slow && e.failure != actsButHangs) && e.inFlight > permits {
		e.fail("%d token calls are in flight", e.inFlight)
	}
	if e.incidentOnly && e.pausedAt+time.Second < e.now && e.now < e.pausedUntil {
		e.fail("a token call came during Retry-After")
	}
	a := e.harvest.owner(value)
	excuse := e.checker.excuseForResending(a)

	began := e.now
	p.sleep(e.between(5*time.Millisecond, 100*time.Millisecond))
	if e.now-began > maxAbsence {
		excuse = "its first sender was frozen for longer than the grace"
	}
	var now failure
	if e.now < e.failingUntil {
		now = e.failure
	}
	switch now {
	case failsOutright:
		return gatewayTimeout
	case failsKnown:
		if e.harvest.lives(value) {
			return gatewayTimeout
		}
	case rejectsAll:
		return rejection
	case throttles:
		pause := e.between(time.Second, 20*time.Second)
		if e.now >= e.pausedUntil {
			e.pausedAt = e.now
		}
		e.pausedUntil = max(e.pausedUntil, e.now+pause)
		return grant.Response{Outcome: grant.Throttled, RetryAfter: pause, Reason: "429"}
	}

	lived := a != nil && e.checker.survives(a.user)
	response := e.harvest.refresh(value)
	issued := response.Outcome == grant.Issued
	if issued {
		a.recipient, a.arrived = p, never
	} else if lived && !e.checker.survives(a.user) {
		e.checker.lose(a.user, "a second use of a spent token has revoked it", excuse)
	}

	delay := e.between(5*time.Millisecond, 400*time.Millisecond)
	if e.crowdOnly {
		delay = crowdCallTime - (e.now - began)
	}
	switch now {
	case slow:
		delay = e.between(time.Second, 35*time.Second)
	case actsButHangs:
		delay = time.Hour
	}
	lost := now == actsButFails || now == actsButHangs || now == failsWhenIssue && issued
	if lost && issued {
		e.loseResponse(a)
	}
	if p.Wait(ctx, nil, delay); lost {
		return gatewayTimeout
	}
	if issued && a.recipient == p {
		a.arrived, e.issuedAt = e.now, e.now
	}
	return response
}

func (e *endpoint) loseResponse(a *authorization) {
	expected := e.checker.expects(a)
	a.recipient = nil
	if !expected || e.checker.survives(a.user) {
		return
	}
	e.checker.lose(a.user, "its new tokens never arrived", "no design can cover that")
	bound := sharedstate.MaxUnknownOutcomes
	if e.failure == failsWhenIssue {
		// Only a real grant can show that this failure is over. So past the bound, one more grant may be lost after
		// each gap between trials.
		bound += int((e.now - e.failingFrom) / sharedstate.AwaitedTrialGap)
	}
	if e.destroyed++; e.destroyed > bound {
		e.fail("one incident has destroyed %d grants", e.destroyed)
	}
}
