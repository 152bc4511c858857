package ratelimit

import (
	"maps"
	"time"
)

// refusalTTL is how long a refusal counts for later requests. It is short, since those in the queue may leave.
const refusalTTL = 100 * time.Millisecond

// A refusal records that a request's turn was too far off.
type refusal struct {
	arrived time.Time
	turn    time.Time
	expires time.Time
}

// refusals holds each caller's latest refusal in one windowSet. Its account's lock guards it.
//
// A caller's requests go in order of arrival, so the turn of a later one cannot come any sooner. If that
// is too late for it too, there is no need to ask Redis. This matters most for merged reads, which ask one after another.
type refusals struct {
	byCaller map[string]refusal
}

// add records that r was refused with its turn expected after wait.
func (rs *refusals) add(r *request, wait time.Duration, now time.Time) {
	if rs.byCaller == nil {
		rs.byCaller = map[string]refusal{}
	}
	maps.DeleteFunc(rs.byCaller, func(_ string, old refusal) bool { return now.After(old.expires) })
	rs.byCaller[r.caller] = refusal{arrived: r.arrived, turn: now.Add(wait), expires: now.Add(refusalTTL)}
}

// leastWait returns how long r would wait at least, going by a recent refusal. It returns zero if there is none.
func (rs *refusals) leastWait(r *request, now time.Time) time.Duration {
	last, found := rs.byCaller[r.caller]
	if !found || now.After(last.expires) || r.arrived.Before(last.arrived) {
		return 0
	}
	return max(0, last.turn.Sub(now))
}

// clear forgets the refusals.
func (rs *refusals) clear() { rs.byCaller = nil }
