package refresh

import (
	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// fence reports whether next, the outcome of sending base's refresh token, may
// replace cur. It asks only what is stored, not who holds the lease: a pod that
// comes late may still have the only live token.
func fence(cur, base, next *grant.Record) bool {
	if cur.Refresh != base.Refresh {
		return false
	}
	// An outcome with no new refresh token is not the only copy of anything, so
	// it gives way to any other success.
	return next.Refresh != base.Refresh || cur.Access == base.Access
}

// save stores next if the fence lets it, and returns the record that Redis then holds.
func (rf *Refresher) save(user string, base, next *grant.Record) (*grant.Record, error) {
	renewed := !next.Same(base.Tokens)
	r, _, err := rf.Records.Update(rf.Alive, user, func(cur *records.Stored) bool {
		if renewed && cur.Same(next.Tokens) {
			// An earlier try landed unconfirmed. Writing again confirms it.
			return true
		}
		if !fence(&cur.Record, base, next) {
			return false
		}
		// The account may have been learnt, or changed, since base was read.
		merged := *next
		merged.ID, merged.Account, merged.AccountsAt = cur.ID, cur.Account, cur.AccountsAt
		if cur.Marked() && !renewed {
			merged.MarkedAt, merged.Announced = cur.MarkedAt, cur.Announced
		}
		cur.Record = merged
		return true
	})
	rf.Memory.Observe(user, r, err, rf.Sched.Uptime())
	return r, err
}

// saveUntilDone keeps trying to save new tokens, and serves with them
// meanwhile. Only a deletion, a newer authorization or the end of the process
// stops it. A record that cannot be read might still hold the spent token, so
// that is no reason to let the new one go.
func (rf *Refresher) saveUntilDone(f *flight, base, next *grant.Record) (*grant.Record, error) {
	settled := func(err error) bool { return err == nil || problem.Is(err, problem.NotConnected) }
	r, err := rf.save(f.user, base, next)
	if settled(err) {
		return r, err
	}
	rf.Metrics.UnsavedGrants.Inc()
	f.record = next
	f.unsaved.Store(true)
	close(f.ready)
	cause := err
	rf.Sched.Go(func() {
		rf.Log.Error("refreshed grant is unsaved; serving from memory and retrying", "user", f.user, "error", cause)
	})
	for !settled(err) {
		if !sched.Sleep(rf.Alive, rf.Sched, Poll) || !rf.Sched.Wait(rf.Alive, rf.saveRetries, sched.Forever) {
			return nil, records.ErrClosed
		}
		r, err = rf.save(f.user, base, next)
		rf.saveRetries <- struct{}{}
	}
	return r, err
}
