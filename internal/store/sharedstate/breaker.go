package sharedstate

import (
	"slices"
	"time"

	"harvest-proxy/internal/store/grant"
)

const (
	// MaxCalls limits the concurrent token calls of all pods.
	MaxCalls = 6
	// MaxBackgroundCalls is lower, so that a call that somebody waits for finds room.
	MaxBackgroundCalls = 4

	// tripThreshold is the number of grants with an unknown outcome that opens the breaker.
	tripThreshold = 3
	// MaxUnknownOutcomes is the number of such grants from which trials are spaced
	// out. The gap is AwaitedTrialGap, or backgroundTrialGap if nobody waits for the call.
	MaxUnknownOutcomes = 12
	// AwaitedTrialGap is the time between those trials for a call that a request or an operator waits for.
	AwaitedTrialGap    = 45 * time.Second
	backgroundTrialGap = 15 * time.Minute
	// backgroundCallGap spaces background calls out while an endpoint that mostly works keeps losing responses.
	backgroundCallGap = 2 * time.Second

	// successesToClose is the number of successful trials in a row that closes the breaker.
	successesToClose = 3
	// quietPeriod is the time without an unknown outcome after which a single success resets the breaker.
	quietPeriod = time.Minute

	// reportTimeout is how long a call may go unreported before its outcome counts as unknown.
	reportTimeout = 15 * time.Second
	// probeReportTimeout is the same for a probe. It outlasts a token call, so that there is one probe at a time.
	probeReportTimeout = 45 * time.Second

	// The pause between rounds of probes, or after a 429 without Retry-After, doubles from minPause to maxPause.
	minPause = 2 * time.Second
	maxPause = 30 * time.Second

	// Busy is the wait that Admit returns when a call must wait for other calls to end, and not for a known time.
	Busy = time.Nanosecond
)

// A Kind says who wants a token call. Its numbers are stored in Redis.
type Kind int

const (
	// Background is a call that nobody waits for.
	Background Kind = iota
	// Awaited is a call that a request waits for.
	Awaited
	// Manual is an operator's call. It is like Awaited, but a pod makes it even while it is backing off.
	Manual
	// Probe is a call that tests whether the token endpoint has recovered, and puts no further grant at risk.
	Probe
)

// A Call is one call to the token endpoint.
type Call struct {
	ID   string `json:"id"`
	Kind Kind   `json:"kind,omitempty"`
	// User is empty for a probe with a made-up token.
	User string `json:"user,omitempty"`
	// AtRisk means that the call could lose a grant. It is false if an earlier call
	// with the same token had an unknown outcome, since that grant may be lost already.
	AtRisk bool `json:"at_risk,omitempty"`

	// Trial means that the breaker had tripped when it admitted the call. Admit sets it.
	Trial bool `json:"trial,omitempty"`
	// Until is when the outcome counts as unknown, unless it has been reported. Admit sets it.
	Until time.Time `json:"until"`
}

// AdmittedAt returns when Admit gave the call its permit.
func (c Call) AdmittedAt() time.Time { return c.Until.Add(-c.reportTimeout()) }

func (c Call) reportTimeout() time.Duration {
	if c.Kind == Probe {
		return probeReportTimeout
	}
	return reportTimeout
}

// A Breaker is a circuit breaker for the token endpoint. An endpoint that acts on
// each call and then fails to respond destroys one grant per call, so the breaker
// counts the grants whose calls had an unknown outcome. It has three states:
//
//   - Closed: it admits a few calls at a time. It trips, and is then open, when
//     tripThreshold grants have had an unknown outcome.
//   - Open: it admits only probes, in rounds. A round first sends the token of a
//     suspect, which is a grant that has had an unknown outcome, and then a made-up
//     token. A clear response to either, even invalid_grant, makes it half-open.
//   - Half-open: it admits one trial at a time, which is a call that risks a grant.
//     Another unknown outcome opens it again, and successesToClose successes close it.
//
// In any state, it admits nothing during a pause that Harvest has asked for.
type Breaker struct {
	// Calls are those that have been admitted and not reported yet.
	Calls []Call `json:"calls,omitempty"`

	// UnknownOutcomes counts the grants that have had one in this incident, and Suspects names the latest of their users.
	UnknownOutcomes int       `json:"doubts,omitempty"`
	Suspects        []string  `json:"suspects,omitempty"`
	LastUnknownAt   time.Time `json:"doubt_at,omitzero"`
	// RecentUnknowns is the same count, but only a quietPeriod resets it, and not the closing
	// of the breaker. From MaxUnknownOutcomes on, each background call waits for NextBackgroundAt.
	RecentUnknowns   int       `json:"lately,omitempty"`
	NextBackgroundAt time.Time `json:"idle_at,omitzero"`

	// ProbeRounds counts the rounds of probes. It lengthens the pause between them, and picks the suspect.
	ProbeRounds int `json:"rounds,omitempty"`
	// MidRound means that the suspect's token has been sent, and the made-up one is next.
	MidRound bool `json:"mid_round,omitempty"`
	// SuspectFailed means that this round's probe with the suspect's token had an unknown outcome too.
	SuspectFailed bool      `json:"suspect_failed,omitempty"`
	NextProbeAt   time.Time `json:"probe_at,omitzero"`
	// HalfOpen means that a probe or a trial has had a clear response since the last unknown outcome.
	HalfOpen bool `json:"answered,omitempty"`
	// Successes counts the successful trials in a row.
	Successes int `json:"streak,omitempty"`

	// Throttles counts the pauses in a row that Harvest has asked for.
	Throttles   int       `json:"throttles,omitempty"`
	PausedUntil time.Time `json:"paused_until,omitzero"`
}

// tripped reports whether the breaker is open or half-open.
func (b *Breaker) tripped() bool { return b.UnknownOutcomes >= tripThreshold }

func (b *Breaker) open() bool { return b.tripped() && !b.HalfOpen }

func (b *Breaker) countCalls(matches func(Call) bool) int {
	count := 0
	for _, call := range b.Calls {
		if matches(call) {
			count++
		}
	}
	return count
}

// pauseAfter returns minPause doubled n times, up to maxPause.
func pauseAfter(n int) time.Duration { return min(minPause<<min(n, 8), maxPause) }

// Stopped returns why calls of this kind are stopped, and for how much longer at least. The reason is "" if they are not.
func (b *Breaker) Stopped(kind Kind, now time.Time) (reason string, wait time.Duration) {
	nextTrialAt := b.LastUnknownAt.Add(AwaitedTrialGap)
	if kind == Background {
		nextTrialAt = b.LastUnknownAt.Add(backgroundTrialGap)
	}
	switch {
	case now.Before(b.PausedUntil):
		return "the token endpoint has asked for a pause", b.PausedUntil.Sub(now)
	case b.open():
		untilProbe := max(Busy, b.NextProbeAt.Sub(now))
		return "several token calls have ended with no known result, which can use up refresh tokens", untilProbe
	case b.UnknownOutcomes >= MaxUnknownOutcomes && now.Before(nextTrialAt):
		return "the token endpoint answers probes, but has lost the new tokens of every grant tried", nextTrialAt.Sub(now)
	}
	return "", 0
}

// ProbeDue reports whether a probe is wanted now, and whose token it should send. For a made-up token, suspect is "".
func (b *Breaker) ProbeDue(now time.Time) (suspect string, due bool) {
	if !b.open() || now.Before(b.NextProbeAt) || now.Before(b.PausedUntil) {
		return "", false
	}
	probes := b.countCalls(func(call Call) bool { return call.Kind == Probe })
	if probes > 0 {
		return "", false
	}
	if b.MidRound || len(b.Suspects) == 0 {
		return "", true
	}
	// The suspects take turns, from the latest back.
	latest := len(b.Suspects) - 1
	return b.Suspects[latest-b.ProbeRounds%len(b.Suspects)], true
}

// Admit gives call a permit and returns zero, or else returns how long call must wait at least.
func (b *Breaker) Admit(call *Call, now time.Time) time.Duration {
	if i := slices.IndexFunc(b.Calls, func(other Call) bool { return other.ID == call.ID }); i >= 0 {
		// Redis took an earlier try of this admission, although the pod saw a conflict.
		*call = b.Calls[i]
		return 0
	}
	if wait := b.admissionWait(*call, now); wait > 0 {
		return wait
	}

	call.Trial = b.tripped()
	call.Until = now.Add(call.reportTimeout())
	if call.Kind == Probe {
		b.advanceRound(*call, now)
	}
	if call.Kind == Background && call.AtRisk && b.RecentUnknowns >= MaxUnknownOutcomes {
		b.NextBackgroundAt = now.Add(backgroundCallGap)
	}
	b.Calls = append(b.Calls, *call)
	return 0
}

// advanceRound counts a probe that has been admitted. A round ends with its second probe, or with a made-up token.
func (b *Breaker) advanceRound(probe Call, now time.Time) {
	startsRound := !b.MidRound
	if startsRound {
		b.ProbeRounds++
		b.SuspectFailed = false
	}
	b.MidRound = startsRound && probe.User != ""
	if !b.MidRound {
		b.NextProbeAt = now.Add(pauseAfter(b.ProbeRounds))
	}
}

// admissionWait returns how long call must wait at least, or zero if it may go now.
func (b *Breaker) admissionWait(call Call, now time.Time) time.Duration {
	if call.Kind == Probe {
		if _, due := b.ProbeDue(now); due {
			return 0
		}
		return Busy
	}
	if reason, wait := b.Stopped(call.Kind, now); reason != "" {
		return wait
	}
	if call.Kind == Background && call.AtRisk && now.Before(b.NextBackgroundAt) {
		return b.NextBackgroundAt.Sub(now)
	}
	if !b.hasRoomFor(call) {
		return Busy
	}
	return 0
}

// hasRoomFor reports whether the calls that are under way leave room for call.
func (b *Breaker) hasRoomFor(call Call) bool {
	// Redis may have lost the lease of a call for the same user that is still under way.
	if b.countCalls(func(other Call) bool { return other.User == call.User }) > 0 {
		return false
	}

	limit := MaxCalls
	if call.Kind == Background {
		limit = MaxBackgroundCalls
	}
	// A grant with an unknown outcome keeps its permit, so that the first failures do not make room for more.
	atRiskLimit := limit - b.UnknownOutcomes
	if b.tripped() {
		atRiskLimit = 1
	}
	if b.Throttles > 0 {
		// After a pause, one call finds out whether Harvest is still throttling.
		limit = 1
	}

	if len(b.Calls) >= limit {
		return false
	}
	atRisk := b.countCalls(func(other Call) bool { return other.AtRisk })
	return !call.AtRisk || atRisk < atRiskLimit
}

// Finish frees the permit of a call that was admitted, and counts its outcome. The report may come late, or twice.
func (b *Breaker) Finish(call Call, response grant.Response, now time.Time) {
	b.Calls = slices.DeleteFunc(b.Calls, func(other Call) bool { return other.ID == call.ID })
	b.updatePause(response, now)

	outcome := response.Outcome
	if outcome == grant.UnknownOutcome {
		if call.Kind == Probe && call.User != "" {
			b.SuspectFailed = true
		}
		b.countUnknownOutcome(call, now)
		return
	}
	if call.AtRisk || outcome == grant.Issued {
		// If the user is a suspect, then this call was only slow, or the token was not used up after all.
		b.clearSuspect(call.User)
	}

	switch {
	case outcome.LocalFailure() && call.Kind == Probe:
		// Another pod may probe at once.
		b.NextProbeAt = now
	case outcome.LocalFailure(), outcome == grant.Throttled:
		// The call says nothing about whether the endpoint works.
	case b.tripped() && !call.Trial:
		// A call from before the incident says nothing about its end.
	case outcome == grant.Issued:
		b.countSuccess(call, now)
	case call.Kind == Probe:
		b.countRefusedProbe(call)
	}
}

// updatePause starts or extends a pause if Harvest has asked for one. Any other response after a pause ends the run of pauses.
func (b *Breaker) updatePause(response grant.Response, now time.Time) {
	paused := now.Before(b.PausedUntil)
	askedToPause := response.RetryAfter > 0 || response.Outcome == grant.Throttled
	if !askedToPause {
		if !paused && !response.Outcome.LocalFailure() {
			b.Throttles = 0
		}
		return
	}

	pause := response.RetryAfter
	// Calls that were under way together are throttled together, and count as one.
	if !paused {
		if pause == 0 {
			pause = pauseAfter(b.Throttles)
		}
		b.Throttles++
	}
	if until := now.Add(pause); until.After(b.PausedUntil) {
		b.PausedUntil = until
	}
}

// countUnknownOutcome counts each grant only once, so that one that always fails never stops the others.
func (b *Breaker) countUnknownOutcome(call Call, now time.Time) {
	if !call.AtRisk || slices.Contains(b.Suspects, call.User) {
		return
	}
	excess := max(0, len(b.Suspects)-MaxUnknownOutcomes)
	b.Suspects = append(b.Suspects[excess:], call.User)
	b.UnknownOutcomes++
	b.RecentUnknowns++
	b.LastUnknownAt = now
	b.HalfOpen = false
	b.Successes = 0
	b.NextProbeAt = now.Add(pauseAfter(b.ProbeRounds))
}

// clearSuspect takes back the unknown outcome that was counted for user, if there is one.
func (b *Breaker) clearSuspect(user string) {
	i := slices.Index(b.Suspects, user)
	if i < 0 {
		return
	}
	b.Suspects = slices.Delete(b.Suspects, i, i+1)
	b.UnknownOutcomes = max(0, b.UnknownOutcomes-1)
	b.RecentUnknowns = max(0, b.RecentUnknowns-1)
}

// countRefusedProbe makes the breaker half-open, since a clear refusal shows that the endpoint responds.
func (b *Breaker) countRefusedProbe(probe Call) {
	b.HalfOpen = true
	b.MidRound = false

	onlyMadeUpTokenRefused := b.SuspectFailed && probe.User == ""
	if onlyMadeUpTokenRefused && b.tripped() {
		// A token that was used up would have been refused like the made-up one. So the suspect's
		// is still live, and these failures are harmless. They must not add up to the longer stops.
		b.UnknownOutcomes = tripThreshold
		b.RecentUnknowns = max(0, b.RecentUnknowns-1)
		b.ProbeRounds = 0
		b.SuspectFailed = false
	}
}

// countSuccess counts a call that gave new tokens, and closes the breaker if the incident is over.
func (b *Breaker) countSuccess(call Call, now time.Time) {
	if call.Trial {
		// The endpoint can deliver tokens, so trials need not be spaced out.
		b.UnknownOutcomes = min(b.UnknownOutcomes, tripThreshold)
		b.HalfOpen = true
		b.MidRound = false
		b.Successes++
	}

	closed := Breaker{Calls: b.Calls, Throttles: b.Throttles, PausedUntil: b.PausedUntil}
	switch {
	case now.Sub(b.LastUnknownAt) > quietPeriod:
		*b = closed
	case call.Trial && (b.Successes >= successesToClose || !b.tripped()):
		// The endpoint may still lose some of its responses, so the recent ones are remembered.
		closed.RecentUnknowns = b.RecentUnknowns
		closed.LastUnknownAt = b.LastUnknownAt
		closed.NextBackgroundAt = b.NextBackgroundAt
		*b = closed
	}
}

// expireCalls frees the permits of calls whose pods are too slow or gone, and counts their outcomes as unknown.
func (b *Breaker) expireCalls(now time.Time) {
	expired := func(call Call) bool { return !now.Before(call.Until) }
	for _, call := range b.Calls {
		if expired(call) {
			b.countUnknownOutcome(call, call.Until)
		}
	}
	b.Calls = slices.DeleteFunc(b.Calls, expired)
}
