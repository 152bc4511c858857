package tokenstore

import (
	"time"

	"harvest-proxy/internal/problem"
)

// fence reports whether next, the outcome of spending base's refresh token, may
// replace cur. It asks only what is stored, not who holds the lease: a pod that
// comes late may still have the only live token.
func fence(cur, base, next *record) bool {
	if cur.refresh != base.refresh {
		return false
	}
	// An outcome with no new refresh token is not the only copy of anything, so
	// it gives way to any other success.
	return next.refresh != base.refresh || cur.access == base.access
}

// save stores next if the fence lets it, and returns the record that Redis then holds.
func (s *Store) save(user string, base, next *record) (*record, error) {
	renewed := next.fingerprint() != base.fingerprint()
	r, _, err := s.update(s.alive, user, func(cur *stored) bool {
		if renewed && cur.fingerprint() == next.fingerprint() {
			// An earlier try landed unconfirmed. Writing again confirms it.
			return true
		}
		if !fence(&cur.record, base, next) {
			return false
		}
		// The account may have been learnt, or changed, since base was read.
		merged := *next
		merged.ID, merged.account, merged.AccountsAt = cur.ID, cur.account, cur.AccountsAt
		if cur.marked() && !renewed {
			merged.MarkedAt, merged.Announced = cur.MarkedAt, cur.Announced
		}
		cur.record = merged
		return true
	})
	s.observe(user, r, err, time.Now())
	return r, err
}

// saveUntilDone keeps trying to save new tokens, and serves with them
// meanwhile. Only a deletion, a newer authorization or the end of the process
// stops it. A record that cannot be read might still hold the spent token, so
// that is no reason to let the new one go.
func (s *Store) saveUntilDone(user string, f *flight, base, next *record) (*record, error) {
	settled := func(err error) bool { return err == nil || problem.Is(err, problem.NotConnected) }
	r, err := s.save(user, base, next)
	if settled(err) {
		return r, err
	}
	s.holdUnsaved(f, next)
	go s.cfg.Log.Error("refreshed grant is unsaved; serving from memory and retrying", "user", user, "error", err)
	for !settled(err) {
		if !sleep(s.alive, s.timing.poll) || s.saveRetries.Acquire(s.alive, 1) != nil {
			return nil, errClosed
		}
		r, err = s.save(user, base, next)
		s.saveRetries.Release(1)
	}
	return r, err
}
