package tokenstore

import (
	"context"
	"time"
)

// tend brings user's grant to what the flight demands, as far as the protocol
// allows: by watching another pod's refresh, or by making its own.
func (s *Store) tend(user string, f *flight) (*record, error) {
	giveUp := time.Now().Add(s.timing.tokenCall + s.timing.lease)
	for pause := s.timing.poll / 16; time.Now().Before(giveUp); pause = min(2*pause, s.timing.poll) {
		now := time.Now()
		cur, leased, err := s.look(s.open, user)
		s.observe(user, &cur.record, err, now)
		switch {
		case err != nil:
			return nil, err
		case s.meets(&cur.record, f.demand, now):
			s.adopt(s.open, user, &cur)
			return &cur.record, nil
		case cur.lapsed(now) && !cur.marked():
			return s.markLapsed(user, &cur.record), nil
		case leased:
			// Another pod is at it: watch the record.
		case !s.mayRefresh(&cur.record, f.demand, now):
			return &cur.record, nil
		default:
			if r, done, err := s.refreshUnderLease(user, f); done {
				return r, err
			}
		}
		if !sleep(s.open, pause) {
			return nil, errClosed
		}
	}
	return nil, errStillRefreshing
}

// meets reports whether r needs nothing more for d.
func (s *Store) meets(r *record, d demand, now time.Time) bool {
	if !r.usable(now) || r.access == d.stale {
		return false
	}
	// Those who wait take any token that works; the others came to refresh it.
	return d.trigger == triggerExpired || !s.due(r, now)
}

// mayRefresh reports whether d justifies spending r's refresh token now.
func (s *Store) mayRefresh(r *record, d demand, now time.Time) bool {
	switch {
	case s.cfg.Refresh == nil || r.refresh.Empty():
		return false
	case d.trigger == triggerManual && r.access == d.stale:
		// An operator may know that a mark or a cool-down no longer holds.
		return true
	case r.marked():
		return false
	case s.due(r, now):
		return true
	default:
		return r.access == d.stale && r.Failures == 0 && now.Sub(r.ForcedAt) >= s.timing.forceEvery
	}
}

// refreshUnderLease is not done if another pod got there first.
func (s *Store) refreshUnderLease(user string, f *flight) (_ *record, done bool, _ error) {
	if s.draining.Load() {
		return nil, true, errClosed
	}
	l := s.newLease(s.leaseKey(user), s.timing.lease)
	held, err := l.take(s.alive)
	if err != nil {
		// The lease may be ours with only the reply lost.
		s.runningFlights.Go(l.release)
		return nil, true, err
	}
	if held == leaseRefused {
		return nil, false, nil
	}
	holding, release := context.WithCancel(s.alive)
	defer release()
	s.runningFlights.Go(func() {
		l.renew(holding)
		l.release()
	})

	// The last holder may have finished between the look and the lease.
	cur, err := s.read(s.open, user)
	if err != nil {
		return nil, true, err
	}
	if now := time.Now(); s.meets(&cur.record, f.demand, now) || !s.mayRefresh(&cur.record, f.demand, now) {
		return nil, false, nil
	}
	r, err := s.spend(user, f, cur.record)
	return r, true, err
}

// markLapsed records that r has run out. Its state says so anyway, so if the
// mark cannot be stored, r will do.
func (s *Store) markLapsed(user string, r *record) *record {
	updated, _, err := s.update(s.open, user, markIfLapsed)
	if err != nil {
		return r
	}
	return updated
}

func markIfLapsed(cur *stored) bool {
	now := time.Now()
	if cur.marked() || !cur.lapsed(now) {
		return false
	}
	cur.MarkedAt, cur.LastError = now, "the access token expired, and there is no refresh token"
	return true
}
