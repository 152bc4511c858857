package sharedstate

import (
	"fmt"
	"testing"
	"time"

	"harvest-proxy/internal/store/grant"
)

var start = time.Date(2027, 1, 4, 10, 0, 0, 0, time.UTC)

// drive has callers and probes go at the breaker each second for a while. It
// returns how many grants had an unknown outcome, and when a call first succeeded.
func drive(b *Breaker, from time.Time, length time.Duration, kind Kind, grants, suspects, madeUp grant.Outcome) (unknown int, succeeded time.Duration) {
	for now := from; now.Sub(from) < length; now = now.Add(time.Second) {
		for user, due := b.ProbeDue(now); due; user, due = b.ProbeDue(now) {
			probe, reply := Call{ID: "probe", Kind: Probe, User: user}, grant.Response{Outcome: suspects}
			if user == "" {
				reply.Outcome = madeUp
			}
			b.Admit(&probe, now)
			b.Finish(probe, reply, now)
		}
		var admitted []Call
		for i := range 10 {
			name := fmt.Sprint(now.Unix(), "-", i)
			if c := (Call{ID: name, Kind: kind, User: name, AtRisk: true}); b.Admit(&c, now) == 0 {
				admitted = append(admitted, c)
			}
		}
		for _, c := range admitted {
			b.Finish(c, grant.Response{Outcome: grants}, now)
			if grants == grant.Issued {
				return unknown, now.Sub(from)
			}
			unknown++
		}
	}
	return unknown, length
}

func TestIncidentOfAnyLengthCostsOnlyTheCallsThatWereInFlight(t *testing.T) {
	for _, length := range []time.Duration{10 * time.Second, time.Minute, 72 * time.Hour} {
		var b Breaker
		unknown, _ := drive(&b, start, length, Awaited, grant.UnknownOutcome, grant.UnknownOutcome, grant.UnknownOutcome)
		_, resumed := drive(&b, start.Add(length), time.Hour, Background, grant.Issued, grant.InvalidGrant, grant.InvalidGrant)
		if unknown != MaxCalls || resumed > maxPause {
			t.Errorf("%v: %d unknown outcomes, and refreshing resumed after %v", length, unknown, resumed)
		}
	}
}

func TestEndpointThatMisleadsProbesCostsOneGrantPerGapPastTheBound(t *testing.T) {
	var b Breaker
	if unknown, _ := drive(&b, start, backgroundTrialGap, Background, grant.UnknownOutcome, grant.InvalidGrant, grant.InvalidGrant); unknown != MaxUnknownOutcomes {
		t.Errorf("%d unknown outcomes before the first gap has ended", unknown)
	}
	if unknown, _ := drive(&b, start.Add(backgroundTrialGap), time.Hour, Background, grant.UnknownOutcome, grant.InvalidGrant, grant.InvalidGrant); unknown != 4 {
		t.Errorf("%d more in the next hour", unknown)
	}
	if _, resumed := drive(&b, b.LastUnknownAt, time.Hour, Awaited, grant.Issued, grant.InvalidGrant, grant.InvalidGrant); resumed > AwaitedTrialGap {
		t.Errorf("a caller waits %v", resumed)
	}
}

func TestCallThatIsNeverReportedCountsAsUnknownUntilItSucceeds(t *testing.T) {
	var b Breaker
	calls := make([]Call, tripThreshold)
	for i := range calls {
		calls[i] = Call{ID: fmt.Sprint(i), User: fmt.Sprint(i), AtRisk: true}
		b.Admit(&calls[i], start)
	}
	late := start.Add(reportTimeout)
	b.expireCalls(late)
	if why, _ := b.Stopped(Background, late); why == "" {
		t.Error("the breaker has not tripped")
	}
	b.Finish(calls[0], grant.Response{Outcome: grant.Issued}, late)
	if why, _ := b.Stopped(Background, late); why != "" {
		t.Error(why)
	}
}

func TestPauseKeepsItsLengthWhenRedisClockIsSetBack(t *testing.T) {
	s := State{At: start, Breaker: Breaker{PausedUntil: start.Add(time.Minute)}}
	now := start.Add(-time.Hour)
	s.advance(now)
	if _, wait := s.Stopped(Background, now); wait != time.Minute {
		t.Errorf("the pause lasts %v", wait)
	}
}

func TestAnyNumberOfBrokenGrantsStopsTheOthersOnlyBriefly(t *testing.T) {
	var b Breaker
	broken, _ := drive(&b, start, 5*time.Minute, Background, grant.UnknownOutcome, grant.UnknownOutcome, grant.InvalidGrant)
	if _, resumed := drive(&b, start.Add(5*time.Minute), time.Hour, Background, grant.Issued, grant.UnknownOutcome, grant.InvalidGrant); broken < 50 || resumed > minPause {
		t.Errorf("after %d broken grants, a sound one waits %v", broken, resumed)
	}
}

func TestEndpointThatLosesOneReplyInTenSlowsTheSweepDown(t *testing.T) {
	var b Breaker
	var calls, unknown int
	for now := start; now.Sub(start) < 5*time.Minute; now = now.Add(10 * time.Millisecond) {
		c, reply := Call{ID: "call", User: fmt.Sprint(calls), AtRisk: true}, grant.Response{Outcome: grant.Issued}
		if user, due := b.ProbeDue(now); due {
			c, reply.Outcome = Call{ID: "probe", Kind: Probe, User: user}, grant.InvalidGrant
		}
		if b.Admit(&c, now) > 0 {
			continue
		}
		if c.AtRisk {
			calls++
			if calls%10 == 0 {
				reply.Outcome, unknown = grant.UnknownOutcome, unknown+1
			}
		}
		b.Finish(c, reply, now)
	}
	if most := MaxUnknownOutcomes + int(5*time.Minute/backgroundCallGap)/10; unknown > most || calls < 200 {
		t.Errorf("%d of %d calls had an unknown outcome", unknown, calls)
	}
}
