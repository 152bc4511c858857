package upkeep

import (
	"context"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
)

// A Sweeper refreshes due grants that no request has asked for. The pods that run one share the work.
type Sweeper struct {
	Tools
	Refresher *refresh.Refresher
	Interval  time.Duration
}

// Run sweeps about every Interval, until ctx ends.
func (s *Sweeper) Run(ctx context.Context) {
	for {
		if err := s.Once(ctx); err != nil && ctx.Err() == nil {
			s.Log.Warn("sweep failed", "error", err)
		}
		// Pods that started together should not stay in step.
		if !sched.Sleep(ctx, s.Sched, s.Interval*3/4+s.Sched.Jitter(s.Interval/2)) {
			return
		}
	}
}

// Once makes one sweep.
func (s *Sweeper) Once(ctx context.Context) error {
	// A pod that cannot refresh would only keep due grants from those that can.
	if s.Refresher.HasClient() {
		if err := s.sweepDue(ctx, s.Records.Now()); err != nil {
			return err
		}
	}
	if err := s.countGrants(ctx); err != nil {
		return err
	}
	s.Metrics.LastSweep.SetToCurrentTime()
	return nil
}

// sweepDue works through the grants that were due at cutoff, a few at a time.
func (s *Sweeper) sweepDue(ctx context.Context, cutoff time.Time) error {
	for {
		// Idle grants can wait; sending their tokens would only put more at risk.
		if err := s.Refresher.Ready(); err != nil {
			return err
		}
		users, err := s.claim(ctx, records.Due, cutoff, workers)
		if err != nil {
			return err
		}
		var batch sched.Group
		var progress atomic.Bool
		for _, user := range users {
			batch.Go(s.Sched, func() {
				if s.sweepGrant(ctx, user) {
					progress.Store(true)
				}
			})
		}
		if batch.Wait(context.WithoutCancel(ctx), s.Sched); len(users) < workers {
			return nil
		}
		s.Metrics.LastSweep.SetToCurrentTime()
		// When all fail, the cause is likely common to them: do not rush the rest into it.
		if !progress.Load() && !sched.Sleep(ctx, s.Sched, refresh.Poll) {
			return ctx.Err()
		}
	}
}

// sweepGrant reports whether user's grant is now dealt with. If not, it falls due again.
func (s *Sweeper) sweepGrant(ctx context.Context, user string) bool {
	r, err := s.Refresher.Await(ctx, user, refresh.Demand{Trigger: refresh.Sweep}, refresh.Patience)
	if err != nil && !problem.Is(err, problem.NotConnected) {
		if ctx.Err() == nil {
			s.Log.Warn("sweep left a due grant", "user", user, "error", err)
		}
		return false
	}
	// Filed as it stands, a record that still needs work would be claimed again at once.
	now := s.Records.Now()
	if r != nil && (r.Due(now, s.Records.Ahead) || r.Lapsed(now) && !r.Marked()) {
		return false
	}
	s.Records.File(ctx, s.Records.Entry(user, r))
	return r == nil || r.State(now) != grant.RefreshFailing
}
