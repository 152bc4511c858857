package refresh

import (
	"context"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// tend brings the grant to what the flight demands, as far as the protocol
// allows: by watching another pod's refresh, or by making its own.
func (rf *Refresher) tend(f *flight) (*grant.Record, error) {
	giveUp := rf.Sched.Uptime() + callTimeout + lease.Life
	for pause := Poll / 16; rf.Sched.Uptime() < giveUp; pause = min(2*pause, Poll) {
		now, began := rf.Records.Now(), rf.Sched.Uptime()
		cur, err := rf.Records.Read(rf.Open, f.user)
		rf.Memory.Observe(f.user, &cur.Record, err, began)
		switch {
		case err != nil:
			return nil, err
		case f.demand.metBy(&cur.Record, now, rf.Records.Ahead):
			rf.Records.Adopt(rf.Open, &cur)
			return &cur.Record, nil
		case cur.Lapsed(now) && !cur.Marked():
			return rf.markLapsed(&cur), nil
		case cur.Leased:
			// Another pod is at it: watch the record.
		case !rf.HasClient() || !f.demand.allows(&cur.Record, now, rf.Records.Ahead):
			return &cur.Record, nil
		default:
			if r, done, err := rf.refreshUnderLease(f); done {
				return r, err
			}
		}
		if !sched.Sleep(rf.Open, rf.Sched, pause) {
			return nil, records.ErrClosed
		}
	}
	return nil, ErrStillRefreshing
}

// refreshUnderLease is not done if another pod got there first.
func (rf *Refresher) refreshUnderLease(f *flight) (_ *grant.Record, done bool, _ error) {
	if rf.draining.Load() {
		return nil, true, records.ErrClosed
	}
	l := lease.New(rf.Leases, rf.Sched, lease.Job{User: f.user}, lease.Life)
	status, err := l.Take(rf.Alive)
	if err == nil && status == lease.Refused {
		return nil, false, nil
	}
	// After an error the lease may be ours with only the reply lost, so it is released too.
	holding, release := context.WithCancel(rf.Alive)
	defer release()
	rf.running.Go(rf.Sched, func() {
		l.Keep(holding)
		l.Release(rf.Alive)
	})
	if err != nil {
		return nil, true, err
	}

	// The last holder may have finished between the look and the lease.
	cur, err := rf.Records.Read(rf.Open, f.user)
	if err != nil {
		return nil, true, err
	}
	if now, ahead := rf.Records.Now(), rf.Records.Ahead; f.demand.metBy(&cur.Record, now, ahead) || !f.demand.allows(&cur.Record, now, ahead) {
		return nil, false, nil
	}
	r, err := rf.send(f, cur.Record)
	return r, true, err
}

// markLapsed records that cur has run out. Its state says so anyway, so if the
// mark cannot be stored, cur will do.
func (rf *Refresher) markLapsed(cur *records.Stored) *grant.Record {
	updated, _, err := rf.Records.Update(rf.Open, cur.User, func(s *records.Stored) bool { return s.MarkIfLapsed(rf.Records.Now()) })
	if err != nil {
		return &cur.Record
	}
	return updated
}

// send makes the one token call for base, and stores what came of it.
func (rf *Refresher) send(f *flight, base grant.Record) (*grant.Record, error) {
	if now := rf.Records.Now(); f.demand.Trigger == Unauthorized && !base.Due(now, rf.Records.Ahead) {
		base.ForcedAt = now
	}
	f.sent.Store(true)
	ctx, cancel := rf.Sched.WithTimeout(rf.Alive, callTimeout)
	token, err := rf.Call(ctx, base.Refresh.Reveal())
	cancel()

	next, result := base.After(token, err, rf.Records.Now(), rf.Sched.Jitter)
	rf.Metrics.Refreshes.WithLabelValues(string(f.demand.Trigger), string(result)).Inc()
	// A write to the log can block or kill, so it waits until the tokens are safe.
	defer rf.logRefresh(f, result, &next)

	if !next.Same(base.Tokens) {
		return rf.saveUntilDone(f, &base, &next)
	}
	// No new token is at stake, so one try will do.
	f.sent.Store(false)
	r, err := rf.save(f.user, &base, &next)
	if records.Unavailable(err) {
		rf.Memory.Observe(f.user, &next, nil, rf.Sched.Uptime())
		return &next, nil
	}
	return r, err
}

func (rf *Refresher) logRefresh(f *flight, result grant.Result, r *grant.Record) {
	log := rf.Log.With("user", f.user, "trigger", f.demand.Trigger)
	switch result {
	case grant.Success:
		log.Info("grant refreshed", "expires_at", r.ExpiresAt)
	case grant.InvalidGrant:
		log.Warn("Harvest refused the refresh token")
	default:
		log.Warn("refresh failed", "error", r.LastError, "retry_at", r.RetryAt)
	}
}
