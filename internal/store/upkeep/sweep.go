package upkeep

import (
	"context"
	"errors"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
)

// sweepsPerRecheck is how many intervals pass before a grant that needs reauthorization is first tried again.
const sweepsPerRecheck = 10

// A Sweeper refreshes due grants that no request has asked for. It also rechecks grants that need
// reauthorization, in case Harvest rejected them by mistake. The pods that run one share the work.
//
// A sweep starts up to maxWorkers workers, each for one grant. A worker that has finished starts
// the next, so one sweep goes on until nothing is due.
type Sweeper struct {
	Deps
	Refresher *refresh.Refresher
	Interval  time.Duration

	workers     sched.WaitGroup
	busyWorkers atomic.Int32
	// interrupted means that a sweep ended early because refreshing was stopped. That
	// soon passes, so the sweep is resumed without waiting for the next interval.
	interrupted atomic.Bool
}

// Run sweeps about every Interval, until ctx ends.
func (s *Sweeper) Run(ctx context.Context) {
	defer s.Wait()
	for {
		err := s.Once(ctx)
		if err != nil && ctx.Err() == nil {
			s.Log.Warn("sweep failed", "error", err)
		}
		// Pods that started together should not stay in step.
		pause := s.Interval*3/4 + s.Sched.Jitter(s.Interval/2)
		if !s.waitForNextSweep(ctx, pause) {
			return
		}
	}
}

// waitForNextSweep waits for pause, and meanwhile resumes a sweep that was interrupted.
// It reports false if ctx ends first.
func (s *Sweeper) waitForNextSweep(ctx context.Context, pause time.Duration) bool {
	end := s.Sched.Uptime() + pause
	for {
		left := end - s.Sched.Uptime()
		if left <= 0 {
			return ctx.Err() == nil
		}
		if !sched.Sleep(ctx, s.Sched, min(left, sharedstate.PollInterval/2)) {
			return false
		}
		resume := s.interrupted.Swap(false)
		if resume {
			// If the failure lasts, the next sweep reports it.
			_ = s.startWorkers(ctx)
		}
	}
}

// Once starts a sweep. It does not wait for the refreshes, so that a slow one holds up no other.
func (s *Sweeper) Once(ctx context.Context) error {
	if err := s.startWorkers(ctx); err != nil {
		return err
	}
	if err := s.updateGrantsGauge(ctx); err != nil {
		return err
	}
	s.Metrics.LastSweep.SetToCurrentTime()
	return nil
}

// Wait returns when the work that Once has started is done.
func (s *Sweeper) Wait() { s.workers.Wait(context.Background(), s.Sched) }

// startWorkers claims due grants and starts a worker for each, until none is due or maxWorkers are busy.
func (s *Sweeper) startWorkers(ctx context.Context) error {
	for ctx.Err() == nil {
		err := s.Refresher.Ready()
		if errors.Is(err, refresh.ErrStopped) {
			s.interrupted.Store(true)
			return nil
		}
		if err != nil {
			return err
		}
		busy := s.busyWorkers.Add(1)
		if busy > maxWorkers {
			s.busyWorkers.Add(-1)
			return nil
		}
		q, users, err := s.claimNext(ctx)
		if len(users) == 0 {
			s.busyWorkers.Add(-1)
			return err
		}
		s.workers.Go(s.Sched, func() {
			keepGoing := s.sweepGrant(ctx, q, users[0])
			s.busyWorkers.Add(-1)
			if keepGoing {
				// If the failure lasts, the next sweep reports it.
				_ = s.startWorkers(ctx)
			}
		})
	}
	return nil
}

// claimNext claims one user, if any is due, and says from which queue. Grants that may yet expire come before rechecks.
func (s *Sweeper) claimNext(ctx context.Context) (records.Queue, []string, error) {
	now := s.Records.Now()
	// A pod that cannot refresh would only keep due grants from the pods that can.
	if s.Refresher.HasClient() {
		users, err := s.claim(ctx, records.Due, now, 1)
		if err != nil || len(users) > 0 {
			return records.Due, users, err
		}
	}
	users, err := s.claim(ctx, records.Rechecks, now.Add(-sweepsPerRecheck*s.Interval), 1)
	return records.Rechecks, users, err
}

// sweepGrant refreshes or rechecks one claimed grant, and reports whether to go on to the next.
// A grant that it leaves as it is falls due again when the claim runs out.
func (s *Sweeper) sweepGrant(ctx context.Context, q records.Queue, user string) (keepGoing bool) {
	goal := refresh.Goal{Trigger: refresh.Sweep}
	if q == records.Rechecks {
		goal.Trigger = refresh.Recheck
	}
	claimedAt := s.Records.Now()
	began := s.Sched.Uptime()
	r, err := s.Refresher.Await(ctx, user, goal, refresh.WaitTimeout)
	took := s.Sched.Uptime() - began

	// All pods together make only a few token calls at once. A pause lets other pods have a turn.
	pause := s.Sched.Jitter(min(took/4, refresh.PollInterval))
	stopped := errors.Is(err, refresh.ErrStopped)
	switch {
	case stopped, errors.Is(err, refresh.ErrBusy):
		// The claim is given back, so that whichever pod can go on need not wait for it to run out.
		_ = s.Index.Move(ctx, q, user, records.Immediately)
		if stopped {
			s.interrupted.Store(true)
		}
		return false
	case problem.Is(err, problem.NotConnected):
		s.Records.Reindex(ctx, user)
	case err != nil:
		if ctx.Err() == nil {
			s.Log.Warn("sweep left a due grant", "user", user, "error", err)
		}
		pause = refresh.PollInterval
	case s.stillDue(q, r, claimedAt):
		// If it were indexed as it stands, it would be claimed again at once.
		pause = refresh.PollInterval
	case r.RefreshedAt.Before(claimedAt):
		// No refresh has indexed the grant anew, so its entry may be out of date.
		s.Records.Reindex(ctx, user)
	}
	return sched.Sleep(ctx, s.Sched, pause)
}

// stillDue reports whether r still needs the work for which it was claimed from q.
func (s *Sweeper) stillDue(q records.Queue, r *grant.Record, claimedAt time.Time) bool {
	now := s.Records.Now()
	if q == records.Rechecks {
		return !r.RecheckAt(now).IsZero() && r.CheckedAt.Before(claimedAt)
	}
	lapseNotStored := r.Lapsed(now) && !r.NeedsReauth()
	return r.Due(now, s.Records.RefreshAhead) || lapseNotStored
}
