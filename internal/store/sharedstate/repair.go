package sharedstate

import (
	"context"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// maxRepairWait is how long OutsideRepair waits for pods to finish writing back.
const maxRepairWait = time.Minute

var errRepairing = problem.New(problem.StoreUnavailable,
	"Redis has lost writes, so it may lack grants until the pods have written them back. Try again shortly.")

// OutsideRepair runs read, which needs Redis to have every grant. It first waits for any
// repair to end, and it fails if Redis loses writes meanwhile. It changes nothing in Redis.
func OutsideRepair(ctx context.Context, db DB, s sched.Scheduler, read func() error) error {
	before, err := awaitRepair(ctx, db, s)
	if err != nil {
		return err
	}
	if err := read(); err != nil {
		return err
	}
	after, _, err := Read(ctx, db)
	if err != nil {
		return err
	}
	if after.Version < before.Version || after.BlockedUntil.After(before.BlockedUntil) {
		return errRepairing
	}
	return nil
}

// awaitRepair returns the shared state once it no longer blocks token calls.
func awaitRepair(ctx context.Context, db DB, s sched.Scheduler) (State, error) {
	deadline := s.Uptime() + maxRepairWait
	for {
		state, now, err := Read(ctx, db)
		switch {
		case err != nil, !now.Before(state.BlockedUntil):
			return state, err
		case s.Uptime() >= deadline:
			return state, errRepairing
		}
		if !sched.Sleep(ctx, s, state.BlockedUntil.Sub(now)) {
			return state, records.WaitError(ctx.Err())
		}
	}
}
