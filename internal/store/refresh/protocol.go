package refresh

import (
	"context"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

const (
	// grace is how long a pod watches a contested record, so that whoever holds
	// its successor can save it. Only time in which Redis answers counts.
	grace = 15 * time.Second
	// idleGrace is the time that the holder gets as well, if nobody waits for the grant.
	idleGrace = 5 * time.Minute
)

// A protocol takes each flight up to the point where it may send a refresh token.
type protocol struct {
	*Config
	gate     *gate
	sender   *sender
	marks    *marks
	draining atomic.Bool
}

// tend brings the grant to what the flight demands, as far as the protocol
// allows: by watching another pod's refresh, or by making its own.
func (p *protocol) tend(f *flight) (*grant.Record, error) {
	var w watch
	giveUp := p.Sched.Uptime() + callTimeout + lease.Life + grace
	for pause := Poll / 16; p.Sched.Uptime() < giveUp; pause = min(2*pause, Poll) {
		cur, err := p.Memory.Sync(p.Open, f.user)
		if err != nil {
			return nil, err
		}
		r, err := cur.Found()
		now, d := p.Records.Now(), f.demand
		switch {
		case err != nil, d.metBy(r, now, p.Records.Ahead):
			return r, err
		case r.Refresh.Empty():
			return p.marks.tend(f.user, r, d), nil
		case d.Trigger == Probe && (cur.Leased || r.Contested()):
			return r, nil
		case cur.Leased:
			// Another pod is at it: watch the record.
			w = watch{}
		case p.Call == nil || !d.allows(r, now, p.Records.Ahead):
			return r, nil
		case r.Contested() && d.kind() == fleet.Idle && r.Usable(now) && grant.Within(idleGrace, r.History.SentAt, now):
			return nil, errContested
		case r.Contested() && !w.over(cur, pause):
			if f.watching.Store(true); !w.called {
				w.called = p.callHolder(cur)
			}
		default:
			if r, done, err := p.attempt(f, cur); done {
				return r, err
			}
		}
		if !sched.Sleep(p.Open, p.Sched, pause) {
			return nil, records.ErrClosed
		}
	}
	return nil, ErrStillRefreshing
}

// A watch counts the time for which a contested record has been seen not to change.
type watch struct {
	raw     grant.Raw
	watched time.Duration
	// called means that the holder has been told.
	called bool
}

// over reports whether the grace has passed. If not, the next look comes after pause.
func (w *watch) over(cur *records.Stored, pause time.Duration) bool {
	if w.raw != cur.Raw {
		*w = watch{raw: cur.Raw}
	}
	if w.called {
		w.watched += pause
	}
	return w.watched > grace
}

// callHolder makes sure that a pod that holds later tokens than cur notices in time.
func (p *protocol) callHolder(cur *records.Stored) (called bool) {
	// The write also shows that Redis would take the holder's, so the grace does not begin before that.
	if p.Board.Update(p.Open, func(s *fleet.State, now time.Time) bool {
		s.Want(cur.User, now)
		return true
	}) != nil {
		return false
	}
	p.Log.Warn("another pod may hold later tokens; giving it time to save them", "user", cur.User)
	return true
}

// attempt refreshes cur. It is not done if another pod got there first.
func (p *protocol) attempt(f *flight, cur *records.Stored) (_ *grant.Record, done bool, _ error) {
	if p.draining.Load() {
		return nil, true, records.ErrClosed
	}
	call := fleet.Call{ID: p.Sched.NewID(), Kind: f.demand.kind(), User: f.user, AtRisk: !cur.InDoubt}
	if err := p.gate.shut(call.Kind); err != nil {
		return nil, true, err
	}
	l := lease.New(p.DB, p.Sched, lease.Job{User: f.user}, lease.Life)
	status, err := l.Take(p.Alive)
	if err == nil && status == lease.Refused {
		return nil, false, nil
	}
	// After an error the lease may be ours with only the reply lost, so it is released too.
	holding, release := context.WithCancel(p.Alive)
	defer release()
	p.sender.running.Go(p.Sched, func() {
		l.Keep(holding)
		l.Release(p.Alive)
	})
	if err != nil {
		return nil, true, err
	}

	// The breaker is asked after the record was read, so it knows of any loss of writes that the record shows.
	// If the token has run out, a caller on another pod may be waiting for the lease, and would be admitted.
	err = p.gate.enter(p.Open, &call, call.Kind == fleet.Idle && !cur.Usable(p.Records.Now()))
	if err == nil && p.draining.Load() {
		err = records.ErrClosed
	}
	// This fails if anything has changed since cur was read, such as by the lease's last holder.
	var noted bool
	if err == nil {
		cur.History.SentAt = p.Records.Now()
		if noted, err = p.Records.WriteHistory(p.Alive, cur); err != nil {
			p.sender.withdrawNote(cur)
		}
	}
	if !noted {
		p.sender.withdraw(call)
		return nil, err != nil, err
	}
	r, err := p.sender.send(f, call, cur.Record)
	return r, true, err
}
