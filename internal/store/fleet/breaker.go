package fleet

import (
	"slices"
	"time"

	"harvest-proxy/internal/store/grant"
)

const (
	// The most token calls in flight over all pods, for a call that somebody
	// waits for and for one that nobody does. The difference lets callers go first.
	maxCalls, maxIdleCalls = 6, 4
	// tripAt is how many grants in doubt stop refreshing.
	tripAt = 3
	// MaxDoubts is the most grants that are put in doubt in quick succession. Past
	// it, one more is risked after each rest, and only while probes are answered.
	MaxDoubts = 12
	// Rest is that rest for a call that somebody waits for, and idleRest for one that nobody does.
	Rest, idleRest = 45 * time.Second, 15 * time.Minute
	// closeAfter successes in a row end an incident, and so does one after a quiet spell.
	closeAfter, quiet = 3, time.Minute
	// idleGap spaces idle calls out while an endpoint that mostly works keeps putting grants in doubt.
	idleGap = 2 * time.Second
	// slowAfter is when a call that has not been reported counts as in doubt.
	slowAfter = 15 * time.Second
	// probeLife outlasts a token call, so that there is one probe at a time.
	probeLife = 45 * time.Second
	// The pause between rounds of probes doubles from the first of these to the second.
	firstPause, maxPause = 2 * time.Second, 30 * time.Second
	// Busy is the wait that Admit gives when it depends on other calls, and not on time.
	Busy = time.Nanosecond
)

// A Kind says who wants a token call.
type Kind int

// The kinds.
const (
	// Idle is a call that nobody waits for.
	Idle Kind = iota
	// Awaited is a call that a request waits for.
	Awaited
	// Manual is an operator's call, which a pod makes even if it is backing off.
	Manual
	// Probe is a call that looks for the end of an incident, and risks no grant.
	Probe
)

// A Call is one call to the token endpoint.
type Call struct {
	ID   string `json:"id"`
	Kind Kind   `json:"kind,omitempty"`
	// User is empty for a probe with a made-up token.
	User string `json:"user,omitempty"`
	// AtRisk means that the refresh token is not in doubt yet, so the call could lose a grant.
	AtRisk bool `json:"at_risk,omitempty"`

	// Admit sets these. Trial means that the breaker had tripped.
	Trial bool      `json:"trial,omitempty"`
	Until time.Time `json:"until"`
}

// A Breaker limits the grants that a failing token endpoint can destroy.
//
// When several are in doubt it trips, and admits only probes. Once a probe gets
// a clear answer, it admits one trial at a time, until a few in a row succeed.
type Breaker struct {
	Calls []Call `json:"calls,omitempty"`

	// Doubts counts the grants that this incident has put in doubt, and Suspects names the latest.
	Doubts   int       `json:"doubts,omitempty"`
	Suspects []string  `json:"suspects,omitempty"`
	DoubtAt  time.Time `json:"doubt_at,omitzero"`
	// Lately counts those since the last quiet spell, whatever has succeeded between
	// them. From MaxDoubts on, the next idle call waits until IdleAt.
	Lately int       `json:"lately,omitempty"`
	IdleAt time.Time `json:"idle_at,omitzero"`

	// A round of probes is one with a suspect's token, and then one with a made-up
	// token. MidRound means that the first has been sent, and SuspectFailed that it got no answer.
	Rounds        int       `json:"rounds,omitempty"`
	MidRound      bool      `json:"mid_round,omitempty"`
	SuspectFailed bool      `json:"suspect_failed,omitempty"`
	ProbeAt       time.Time `json:"probe_at,omitzero"`
	Answered      bool      `json:"answered,omitempty"`
	Streak        int       `json:"streak,omitempty"`

	// Throttles counts the pauses in a row that Harvest has asked for.
	Throttles   int       `json:"throttles,omitempty"`
	PausedUntil time.Time `json:"paused_until,omitzero"`
}

func (b *Breaker) tripped() bool { return b.Doubts >= tripAt }

func (b *Breaker) probing() bool { return b.tripped() && !b.Answered }

func (b *Breaker) inFlight(is func(Call) bool) (n int) {
	for _, c := range b.Calls {
		if is(c) {
			n++
		}
	}
	return n
}

func pause(doublings int) time.Duration { return min(firstPause<<min(doublings, 8), maxPause) }

// Stopped says why calls of this kind are stopped, or "" if they are not, and for how much longer at least.
func (b *Breaker) Stopped(kind Kind, now time.Time) (why string, wait time.Duration) {
	restEnds := b.DoubtAt.Add(Rest)
	if kind == Idle {
		restEnds = b.DoubtAt.Add(idleRest)
	}
	switch {
	case now.Before(b.PausedUntil):
		return "the token endpoint has asked for a pause", b.PausedUntil.Sub(now)
	case b.probing():
		return "several token calls have ended with no known result, which can use up refresh tokens", max(Busy, b.ProbeAt.Sub(now))
	case b.Doubts >= MaxDoubts && now.Before(restEnds):
		return "the token endpoint answers probes, but has lost the new tokens of every grant tried", restEnds.Sub(now)
	}
	return "", 0
}

// ProbeDue reports whether a probe is wanted now, and whose token it should send. For "" any made-up one will do.
func (b *Breaker) ProbeDue(now time.Time) (user string, due bool) {
	due = b.probing() && !now.Before(b.ProbeAt) && !now.Before(b.PausedUntil) && b.inFlight(func(c Call) bool { return c.Kind == Probe }) == 0
	if !due || b.MidRound || len(b.Suspects) == 0 {
		return "", due
	}
	return b.Suspects[len(b.Suspects)-1-b.Rounds%len(b.Suspects)], true
}

// Admit lets c go and returns zero, or else returns how long c must wait at least.
func (b *Breaker) Admit(c *Call, now time.Time) time.Duration {
	if at := slices.IndexFunc(b.Calls, func(other Call) bool { return other.ID == c.ID }); at >= 0 {
		*c = b.Calls[at]
		return 0
	}
	if wait := b.wait(*c, now); wait > 0 {
		return wait
	}
	c.Trial, c.Until = b.tripped(), now.Add(slowAfter)
	if c.Kind == Probe {
		if c.Until = now.Add(probeLife); !b.MidRound {
			b.Rounds, b.SuspectFailed = b.Rounds+1, false
		}
		if b.MidRound = !b.MidRound && c.User != ""; !b.MidRound {
			b.ProbeAt = now.Add(pause(b.Rounds))
		}
	}
	if c.Kind == Idle && c.AtRisk && b.Lately >= MaxDoubts {
		b.IdleAt = now.Add(idleGap)
	}
	b.Calls = append(b.Calls, *c)
	return 0
}

func (b *Breaker) wait(c Call, now time.Time) time.Duration {
	if c.Kind == Probe {
		if _, due := b.ProbeDue(now); due {
			return 0
		}
		return Busy
	}
	if why, wait := b.Stopped(c.Kind, now); why != "" {
		return wait
	}
	if c.Kind == Idle && c.AtRisk && now.Before(b.IdleAt) {
		return b.IdleAt.Sub(now)
	}
	limit := maxCalls
	if c.Kind == Idle {
		limit = maxIdleCalls
	}
	// A grant in doubt keeps its place, so that the first failures do not make room for more.
	room := limit - b.Doubts
	if b.tripped() {
		room = 1
	}
	if b.Throttles > 0 {
		limit = 1
	}
	// Redis may have lost the lease of a call that is still under way.
	again := b.inFlight(func(other Call) bool { return other.User == c.User }) > 0
	if again || len(b.Calls) >= limit || c.AtRisk && b.inFlight(func(other Call) bool { return other.AtRisk }) >= room {
		return Busy
	}
	return 0
}

// Finish takes the reply to a call that was admitted. It may come late, or twice.
func (b *Breaker) Finish(c Call, reply grant.Reply, now time.Time) {
	b.Calls = slices.DeleteFunc(b.Calls, func(other Call) bool { return other.ID == c.ID })
	b.notePause(reply, now)
	if reply.Outcome == grant.Doubtful {
		b.SuspectFailed = b.SuspectFailed || c.Kind == Probe && c.User != ""
		b.doubt(c, now)
		return
	}
	if at := slices.Index(b.Suspects, c.User); at >= 0 && (c.AtRisk || reply.Outcome == grant.Issued) {
		// The call was only slow, or the token was not used up after all.
		b.Suspects, b.Doubts, b.Lately = slices.Delete(b.Suspects, at, at+1), max(0, b.Doubts-1), max(0, b.Lately-1)
	}
	switch {
	case reply.Outcome.OwnTrouble() && c.Kind == Probe:
		b.ProbeAt = now
	case reply.Outcome.OwnTrouble(), reply.Outcome == grant.Throttled:
	case b.tripped() && !c.Trial:
		// A call from before the incident says nothing of its end.
	case reply.Outcome == grant.Issued:
		b.succeed(c, now)
	case c.Kind == Probe:
		if b.Answered, b.MidRound = true, false; b.SuspectFailed && c.User == "" && b.tripped() {
			// A token that was used up would have been refused like the made-up one.
			// So the suspect's is still live, and these failures do no harm.
			b.Doubts, b.Lately, b.Rounds, b.SuspectFailed = tripAt, max(0, b.Lately-1), 0, false
		}
	}
}

func (b *Breaker) notePause(reply grant.Reply, now time.Time) {
	switch paused := now.Before(b.PausedUntil); {
	case reply.RetryAfter > 0, reply.Outcome == grant.Throttled:
		wait := reply.RetryAfter
		if wait == 0 && !paused {
			wait = pause(b.Throttles)
		}
		if !paused {
			b.Throttles++
		}
		if until := now.Add(wait); until.After(b.PausedUntil) {
			b.PausedUntil = until
		}
	case !paused && !reply.Outcome.OwnTrouble():
		b.Throttles = 0
	}
}

// doubt counts each grant once, so one that is broken for good never stops the others.
func (b *Breaker) doubt(c Call, now time.Time) {
	if !c.AtRisk || slices.Contains(b.Suspects, c.User) {
		return
	}
	b.Suspects = append(b.Suspects[max(0, len(b.Suspects)-MaxDoubts):], c.User)
	b.Doubts, b.DoubtAt, b.Answered, b.Streak = b.Doubts+1, now, false, 0
	b.Lately, b.ProbeAt = b.Lately+1, now.Add(pause(b.Rounds))
}

func (b *Breaker) succeed(c Call, now time.Time) {
	if c.Trial {
		b.Doubts, b.Answered, b.MidRound, b.Streak = min(b.Doubts, tripAt), true, false, b.Streak+1
	}
	closed := Breaker{Calls: b.Calls, Throttles: b.Throttles, PausedUntil: b.PausedUntil}
	if now.Sub(b.DoubtAt) > quiet {
		*b = closed
	} else if c.Trial && (b.Streak >= closeAfter || !b.tripped()) {
		closed.Lately, closed.DoubtAt, closed.IdleAt = b.Lately, b.DoubtAt, b.IdleAt
		*b = closed
	}
}

// expire gives up on the calls whose pods are too slow, or gone.
func (b *Breaker) expire(now time.Time) {
	b.Calls = slices.DeleteFunc(b.Calls, func(c Call) bool {
		if now.Before(c.Until) {
			return false
		}
		b.doubt(c, c.Until)
		return true
	})
}
