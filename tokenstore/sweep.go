package tokenstore

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/problem"
)

// sweepWorkers bounds one pod's token calls for idle grants.
const sweepWorkers = 4

// Sweep refreshes due grants that no request has asked for, about every
// interval, until ctx ends. The pods that run it share the work, and one of
// them also makes the repair scan.
func (s *Store) Sweep(ctx context.Context, interval time.Duration) {
	var repairing sync.WaitGroup
	defer repairing.Wait()
	repairing.Go(func() { s.keepRepaired(ctx, interval) })
	for {
		if err := s.sweepOnce(ctx); err != nil && ctx.Err() == nil {
			s.cfg.Log.Warn("sweep failed", "error", err)
		}
		// Pods that started together should not stay in step.
		if !sleep(ctx, interval*3/4+rand.N(interval/2+1)) {
			return
		}
	}
}

func (s *Store) sweepOnce(ctx context.Context) error {
	// A pod that cannot refresh would only keep due grants from those that can.
	if s.cfg.Refresh != nil {
		if err := s.sweepDue(ctx, time.Now()); err != nil {
			return err
		}
	}
	if err := s.countGrants(ctx); err != nil {
		return err
	}
	s.meters.LastSweep.SetToCurrentTime()
	return nil
}

// sweepDue works through the grants that were due at cutoff, a few at a time.
func (s *Store) sweepDue(ctx context.Context, cutoff time.Time) error {
	for {
		// Idle grants can wait; spending their tokens would only put more at risk.
		if s.holdsUnsaved() {
			return errUnsaved
		}
		users, err := s.claim(ctx, s.indexKey("due"), cutoff, sweepWorkers)
		if err != nil {
			return err
		}
		var workers sync.WaitGroup
		var progress atomic.Bool
		for _, user := range users {
			workers.Go(func() {
				if s.sweepGrant(ctx, user) {
					progress.Store(true)
				}
			})
		}
		workers.Wait()
		if len(users) < sweepWorkers {
			return nil
		}
		s.meters.LastSweep.SetToCurrentTime()
		// When all fail, the cause is likely common to them: do not rush the rest into it.
		if !progress.Load() && !sleep(ctx, s.timing.poll) {
			return ctx.Err()
		}
	}
}

// sweepGrant reports whether user's grant is now dealt with. If not, it falls due again.
func (s *Store) sweepGrant(ctx context.Context, user string) bool {
	r, err := s.await(ctx, user, demand{trigger: triggerSweep})
	if err != nil && !problem.Is(err, problem.NotConnected) {
		if ctx.Err() == nil {
			s.cfg.Log.Warn("sweep left a due grant", "user", user, "error", err)
		}
		return false
	}
	// Filed as it stands, a record that still needs work would be claimed again at once.
	now := time.Now()
	if r != nil && (s.due(r, now) || r.lapsed(now) && !r.marked()) {
		return false
	}
	s.index(ctx, indexEntry{user, r})
	return r == nil || r.state(now) != RefreshFailing
}
