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
func drive(b *Breaker, from time.Time, length time.Duration, grants, probes grant.Outcome) (doubted int, succeeded time.Duration) {
	for now := from; now.Sub(from) < length; now = now.Add(time.Second) {
		if user, due := b.ProbeDue(now); due {
			probe := Call{ID: "probe", Kind: Probe, User: user}
			b.Admit(&probe, now)
			b.Finish(probe, grant.Reply{Outcome: probes}, now)
		}
		var admitted []Call
		for i := range 10 {
			name := fmt.Sprint(now.Unix(), "-", i)
			if c := (Call{ID: name, Kind: Awaited, User: name, AtRisk: true}); b.Admit(&c, now) == 0 {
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
		doubted, _ := drive(&b, start, length, grant.Doubtful, grant.Doubtful)
		_, resumed := drive(&b, start.Add(length), time.Hour, grant.Issued, grant.Rejected)
		if doubted != maxCalls || resumed > maxPause {
			t.Errorf("%v: %d grants in doubt, and refreshing resumed after %v", length, doubted, resumed)
		}
	}
}

func TestEndpointThatMisleadsProbesCostsOneGrantPerRestPastTheBound(t *testing.T) {
	var b Breaker
	if doubted, _ := drive(&b, start, rest, grant.Doubtful, grant.Rejected); doubted != MaxDoubts {
		t.Errorf("%d grants in doubt before the first rest has ended", doubted)
	}
	if doubted, _ := drive(&b, start.Add(rest), time.Hour, grant.Doubtful, grant.Rejected); doubted != 4 {
		t.Errorf("%d more in the next hour", doubted)
	}
	if b.Admit(&Call{ID: "by hand", Kind: Manual, User: "alice", AtRisk: true}, start.Add(rest+time.Hour)) != 0 {
		t.Error("an operator cannot cut the rest short")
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
	if why, _ := b.Stopped(late); why == "" {
		t.Error("the breaker has not tripped")
	}
	b.Finish(calls[0], grant.Reply{Outcome: grant.Issued}, late)
	if why, _ := b.Stopped(late); why != "" {
		t.Error(why)
	}
}

func TestPauseKeepsItsLengthWhenRedisClockIsSetBack(t *testing.T) {
	s := State{At: start, Breaker: Breaker{PausedUntil: start.Add(time.Minute)}}
	now := start.Add(-time.Hour)
	s.advance(now)
	if _, wait := s.Stopped(now); wait != time.Minute {
		t.Errorf("the pause lasts %v", wait)
	}
}

func TestRestEndsWhenASuspectsTokenTurnsOutUnused(t *testing.T) {
	var b Breaker
	drive(&b, start, 5*time.Minute, grant.Doubtful, grant.Rejected)
	if _, resumed := drive(&b, start.Add(5*time.Minute), time.Hour, grant.Issued, grant.Issued); resumed > maxPause {
		t.Errorf("refreshing resumed after %v", resumed)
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
