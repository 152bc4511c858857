package upkeep

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
)

// sweepsPerRecheck is the wait before a mark is first tested.
const sweepsPerRecheck = 10

// A Sweeper refreshes due grants that no request has asked for, and tests marks.
// The pods that run one share the work.
type Sweeper struct {
	Tools
	Refresher *refresh.Refresher
	Interval  time.Duration

	working sched.Group
	busy    atomic.Int32
	// putOff means that work was left for a reason that soon passes.
	putOff atomic.Bool
}

// Run sweeps about every Interval, until ctx ends.
func (s *Sweeper) Run(ctx context.Context) {
	defer s.Wait()
	for {
		if err := s.Once(ctx); err != nil && ctx.Err() == nil {
			s.Log.Warn("sweep failed", "error", err)
		}
		// Pods that started together should not stay in step.
		next := s.Sched.Uptime() + s.Interval*3/4 + s.Sched.Jitter(s.Interval/2)
		for left := next - s.Sched.Uptime(); left > 0; left = next - s.Sched.Uptime() {
			if !sched.Sleep(ctx, s.Sched, min(left, fleet.Tick/2)) {
				return
			}
			if s.putOff.Swap(false) {
				// The next sweep reports a failure that lasts.
				_ = s.fill(ctx)
			}
		}
	}
}

// Once starts a sweep. It does not wait for the refreshes, so that a slow one holds up no other.
func (s *Sweeper) Once(ctx context.Context) error {
	if err := s.fill(ctx); err != nil {
		return err
	}
	if err := s.countGrants(ctx); err != nil {
		return err
	}
	s.Metrics.LastSweep.SetToCurrentTime()
	return nil
}

// Wait returns when the work that Once has started is done.
func (s *Sweeper) Wait() { s.working.Wait(context.Background(), s.Sched) }

// fill gives each free worker a due grant. A worker that gets on calls it again.
func (s *Sweeper) fill(ctx context.Context) error {
	for ctx.Err() == nil {
		if err := s.Refresher.Ready(); errors.Is(err, refresh.ErrStopped) {
			s.putOff.Store(true)
			return nil
		} else if err != nil {
			return err
		}
		if s.busy.Add(1) > workers {
			s.busy.Add(-1)
			return nil
		}
		q, users, err := s.next(ctx)
		if len(users) == 0 {
			s.busy.Add(-1)
			return err
		}
		s.working.Go(s.Sched, func() {
			goOn := s.work(ctx, q, users[0])
			if s.busy.Add(-1); goOn {
				// As in Run.
				_ = s.fill(ctx)
			}
		})
	}
	return nil
}

// next claims one user, if any is due. Grants that may yet expire come before marked ones.
func (s *Sweeper) next(ctx context.Context) (records.Queue, []string, error) {
	now := s.Records.Now()
	// A pod that cannot refresh would only keep due grants from those that can.
	if s.Refresher.HasClient() {
		if users, err := s.claim(ctx, records.Due, now, 1); err != nil || len(users) > 0 {
			return records.Due, users, err
		}
	}
	users, err := s.claim(ctx, records.Rechecks, now.Add(-sweepsPerRecheck*s.Interval), 1)
	return records.Rechecks, users, err
}

// work sees to one grant, and reports whether to go on to the next. A grant that
// it leaves as it is falls due again when the claim runs out.
func (s *Sweeper) work(ctx context.Context, q records.Queue, user string) (goOn bool) {
	d := refresh.Demand{Trigger: refresh.Sweep}
	if q == records.Rechecks {
		d.Trigger = refresh.Recheck
	}
	claimed, began := s.Records.Now(), s.Sched.Uptime()
	r, err := s.Refresher.Await(ctx, user, d, refresh.Patience)
	// A rest lets other pods have some of the fleet's calls.
	rest := s.Sched.Jitter(min((s.Sched.Uptime()-began)/4, refresh.Poll))
	switch stopped := errors.Is(err, refresh.ErrStopped); {
	case stopped, errors.Is(err, refresh.ErrBusy):
		// Whichever pod can go on should not have to wait for the claim.
		_ = s.Index.Move(ctx, q, user, records.AtOnce)
		if stopped {
			s.putOff.Store(true)
		}
		return false
	case problem.Is(err, problem.NotConnected):
		s.Records.Refile(ctx, user)
	case err != nil:
		if ctx.Err() == nil {
			s.Log.Warn("sweep left a due grant", "user", user, "error", err)
		}
		rest = refresh.Poll
	case s.needsWork(q, r, claimed):
		// Filed as it stands, it would be claimed again at once.
		rest = refresh.Poll
	case r.RefreshedAt.Before(claimed):
		s.Records.Refile(ctx, user)
	}
	return sched.Sleep(ctx, s.Sched, rest)
}

func (s *Sweeper) needsWork(q records.Queue, r *grant.Record, claimed time.Time) bool {
	now := s.Records.Now()
	if q == records.Rechecks {
		return !r.RecheckAt(now).IsZero() && r.CheckedAt.Before(claimed)
	}
	return r.Due(now, s.Records.Ahead) || r.Lapsed(now) && !r.Marked()
}
