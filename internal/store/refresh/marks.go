package refresh

import (
	"sync/atomic"
	"time"

	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// identifyTimeout is within a request's patience.
const identifyTimeout = Patience / 2

// marks sets and clears the marks of grants that have no refresh token, and
// tells the fleet of any grant's.
type marks struct {
	*Config
	// hastened is when this pod last brought the rechecks forward, in Unix nanoseconds.
	hastened atomic.Int64
}

// tend does what can be done for d about r, which has no refresh token.
func (m *marks) tend(user string, r *grant.Record, d Demand) *grant.Record {
	now := m.Records.Now()
	switch {
	case r.Lapsed(now):
		r, _ = m.update(user, r, func(cur *grant.Record) bool { return cur.MarkIfLapsed(now) })
	case m.Identify == nil:
	case d.Trigger == Recheck:
		r = m.check(user, r)
	case d.Trigger == Unauthorized && r.Access == d.Stale && !r.Marked():
		// A wrong account id gives a 401 too, perhaps at every request. One pod checks, now and then.
		var ours bool
		r, ours = m.update(user, r, func(cur *grant.Record) bool {
			if grant.Within(forceEvery, cur.ForcedAt, now) {
				return false
			}
			cur.ForcedAt = now
			return true
		})
		if ours {
			r = m.check(user, r)
		}
	}
	return r
}

// check asks the identity endpoint, where a 401 can only be the token's fault.
func (m *marks) check(user string, r *grant.Record) *grant.Record {
	ctx, cancel := m.Sched.WithTimeout(m.Open, identifyTimeout)
	defer cancel()
	accepted, err := m.Identify(ctx, r.Access)
	if err != nil {
		m.Log.Warn("token not checked", "user", user, "error", err)
	}
	rejected := err == nil && !accepted
	inBurst := rejected && !r.Marked() && m.inBurst(user)
	checked, changed := m.update(user, r, func(cur *grant.Record) bool {
		switch now := m.Records.Now(); {
		case rejected:
			cur.Reject("Harvest rejects the access token, and there is no refresh token", inBurst, now)
		case !cur.Marked():
			return false
		case accepted:
			cur.Unmark()
		default:
			cur.CheckedAt = now
		}
		return true
	})
	if rejected {
		m.Log.Warn("Harvest refused the access token", "user", user)
	} else if changed && accepted {
		m.cleared(r)
	}
	return checked
}

// update changes the stored record if it still has r's token. If that cannot be done, r will do.
func (m *marks) update(user string, r *grant.Record, change func(*grant.Record) bool) (_ *grant.Record, changed bool) {
	began := m.Sched.Uptime()
	updated, changed, err := m.Records.Update(m.Open, user, func(cur *records.Stored) bool { return cur.Same(r.Tokens) && change(&cur.Record) })
	if err != nil {
		return r, false
	}
	m.Memory.Observe(user, updated, began)
	return updated, changed
}

// inBurst tells the fleet of a new mark, and reports whether others have just been set.
func (m *marks) inBurst(user string) (inBurst bool) {
	// If the board cannot be read, the mark counts as a single one.
	_ = m.Board.Update(m.Alive, func(s *fleet.State, now time.Time) bool {
		inBurst = s.NoteMark(user, now)
		return true
	})
	return inBurst
}

// cleared follows the clearing of marked's mark. Others may be just as wrong.
func (m *marks) cleared(marked *grant.Record) {
	// One from before the last time is no news, and would have the true marks tried over and over.
	if last := time.Unix(0, m.hastened.Load()); marked.MarkedAt.Before(last) && marked.CheckedAt.Before(last) {
		return
	}
	m.hastened.Store(m.Records.Now().UnixNano())
	if err := m.DB.HastenRechecks(m.Alive); err != nil {
		m.Log.Debug("rechecks not brought forward", "error", err)
	}
}
