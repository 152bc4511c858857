package fleet

import (
	"fmt"
	"testing"
	"time"

	"harvest-proxy/internal/store/grant"
)

var start = time.Date(2027, 1, 4, 10, 0, 0, 0, time.UTC)

// drive has callers and probes go at the breaker each second for a while. It
// returns how many grants were put in doubt, and when a call first succeeded.
func drive(b *Breaker, from time.Time, length time.Duration, kind Kind, grants, suspects, madeUp grant.Outcome) (doubted int, succeeded time.Duration) {
	for now := from; now.Sub(from) < length; now = now.Add(time.Second) {
		for user, due := b.ProbeDue(now); due; user, due = b.ProbeDue(now) {
			probe, reply := Call{ID: "probe", Kind: Probe, User: user}, grant.Reply{Outcome: suspects}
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
			if b.Finish(c, grant.Reply{Outcome: grants}, now); grants == grant.Issued {
				return doubted, now.Sub(from)
			}
			doubted++
		}
	}
	return doubted, length
}

func TestIncidentOfAnyLengthCostsOnlyTheCallsThatWereInFlight(t *testing.T) {
	for _, length := range []time.Duration{10 * time.Second, time.Minute, 72 * time.Hour} {
		var b Breaker
		doubted, _ := drive(&b, start, length, Awaited, grant.Doubtful, grant.Doubtful, grant.Doubtful)
		_, resumed := drive(&b, start.Add(length), time.Hour, Idle, grant.Issued, grant.Rejected, grant.Rejected)
		if doubted != maxCalls || resumed > maxPause {
			t.Errorf("%v: %d grants in doubt, and refreshing resumed after %v", length, doubted, resumed)
		}
	}
}

func TestEndpointThatMisleadsProbesCostsOneGrantPerRestPastTheBound(t *testing.T) {
	var b Breaker
	if doubted, _ := drive(&b, start, idleRest, Idle, grant.Doubtful, grant.Rejected, grant.Rejected); doubted != MaxDoubts {
		t.Errorf("%d grants in doubt before the first rest has ended", doubted)
	}
	if doubted, _ := drive(&b, start.Add(idleRest), time.Hour, Idle, grant.Doubtful, grant.Rejected, grant.Rejected); doubted != 4 {
		t.Errorf("%d more in the next hour", doubted)
	}
	if _, resumed := drive(&b, b.DoubtAt, time.Hour, Awaited, grant.Issued, grant.Rejected, grant.Rejected); resumed > Rest {
		t.Errorf("a caller waits %v", resumed)
	}
}

func TestCallThatIsNeverReportedCountsAsInDoubtUntilItSucceeds(t *testing.T) {
	var b Breaker
	calls := make([]Call, tripAt)
	for i := range calls {
		calls[i] = Call{ID: fmt.Sprint(i), User: fmt.Sprint(i), AtRisk: true}
		b.Admit(&calls[i], start)
	}
	late := start.Add(slowAfter)
	b.expire(late)
	if why, _ := b.Stopped(Idle, late); why == "" {
		t.Error("the breaker has not tripped")
	}
	b.Finish(calls[0], grant.Reply{Outcome: grant.Issued}, late)
	if why, _ := b.Stopped(Idle, late); why != "" {
		t.Error(why)
	}
}

func TestPauseKeepsItsLengthWhenRedisClockIsSetBack(t *testing.T) {
	s := State{At: start, Breaker: Breaker{PausedUntil: start.Add(time.Minute)}}
	now := start.Add(-time.Hour)
	s.advance(now)
	if _, wait := s.Stopped(Idle, now); wait != time.Minute {
		t.Errorf("the pause lasts %v", wait)
	}
}

func TestAnyNumberOfBrokenGrantsStopsTheOthersOnlyBriefly(t *testing.T) {
	var b Breaker
	broken, _ := drive(&b, start, 5*time.Minute, Idle, grant.Doubtful, grant.Doubtful, grant.Rejected)
	if _, resumed := drive(&b, start.Add(5*time.Minute), time.Hour, Idle, grant.Issued, grant.Doubtful, grant.Rejected); broken < 50 || resumed > firstPause {
		t.Errorf("after %d broken grants, a sound one waits %v", broken, resumed)
	}
}

func TestEndpointThatLosesOneReplyInTenSlowsTheSweepDown(t *testing.T) {
	var b Breaker
	var calls, doubted int
	for now := start; now.Sub(start) < 5*time.Minute; now = now.Add(10 * time.Millisecond) {
		c, reply := Call{ID: "call", User: fmt.Sprint(calls), AtRisk: true}, grant.Reply{Outcome: grant.Issued}
		if user, due := b.ProbeDue(now); due {
			c, reply.Outcome = Call{ID: "probe", Kind: Probe, User: user}, grant.Rejected
		}
		if b.Admit(&c, now) > 0 {
			continue
		}
		if c.AtRisk {
			if calls++; calls%10 == 0 {
				reply.Outcome, doubted = grant.Doubtful, doubted+1
			}
		}
		b.Finish(c, reply, now)
	}
	if most := MaxDoubts + int(5*time.Minute/idleGap)/10; doubted > most || calls < 200 {
		t.Errorf("%d of %d calls put a grant in doubt", doubted, calls)
	}
}
