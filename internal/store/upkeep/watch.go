package upkeep

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
)

// WatchBatchSize is how many cached grants a pod compares with Redis at each poll.
const WatchBatchSize = 32

const (
	// batchesPerRead is how many batches go in one round trip when all grants are compared.
	batchesPerRead = 8
	// maxFailedReads is how many reads may fail, with no write-back between them, before Redis counts as down altogether.
	maxFailedReads = 3
	// finalCheckTimeout is how long a closing pod waits for a Redis that, as far as it knows, has lost nothing.
	finalCheckTimeout = 3 * time.Second
)

var errWriteBackIncomplete = errors.New(
	"not every grant that this process held could be written back to Redis, which has lost some")

// Cache is the grants that this pod has in memory.
type Cache interface {
	// Users returns the users who are cached.
	Users() []string
	// Grants and Deletions divide those users by whether they have a grant.
	Grants() []string
	Deletions() []string
	// Unsaved returns the users whose states could not be written to Redis.
	Unsaved() []string
	// Check writes back those of the users' states that are later than Redis's.
	// afterLoss says that Redis is known to have lost writes.
	Check(ctx context.Context, users []string, afterLoss bool) (readErr, writeErr error)
	// AddDeletions caches the deletion of each of the users who is deleted and not cached.
	AddDeletions(ctx context.Context, users []string) error
	// TakeWriteBacks returns the number of write-backs since its last call, and whether Redis has lost writes.
	TakeWriteBacks() (n int, lostWrites bool)
}

// A Watcher notices what Redis has lost, and when the circuit breaker wants a probe, without waiting for a request.
//
// At each poll it reads the shared state, and compares the next batch of cached grants with Redis.
// It compares all of them as soon as one needs a write-back, or when the shared state asks for that.
// It also has the cache hold the latest deletions, so that Redis cannot lose those either.
type Watcher struct {
	Deps
	Shared *sharedstate.Client
	Cache  Cache
	// ProbeIfDue starts a probe of the token endpoint in the background, if the circuit breaker wants one.
	ProbeIfDue func()
	BatchSize  int

	// Deletions take their own turns, so that many of them do not make a grant's turn come later.
	grants, deletions rotation
	// lastCheckAllAt and lastCheckUsersUntil are those fields of the shared state as they were last seen.
	lastCheckAllAt, lastCheckUsersUntil time.Time
	// lastPollAt is when that was, on Redis's clock.
	lastPollAt time.Time
	// mustCheckAll stays set until every cached grant has been compared without an error.
	mustCheckAll bool
	// knowsDeletions is cleared whenever there may have been a deletion, and set when the cache has them all.
	knowsDeletions bool
	block          repairBlock
}

// A rotation goes through a list of users, a batch at a time.
type rotation struct {
	// remaining has the users whose turn is still to come in this pass.
	remaining []string
}

// next returns up to size users. It calls list for a new pass when the last has ended.
func (r *rotation) next(size int, list func() []string) []string {
	if len(r.remaining) == 0 {
		r.remaining = list()
	}
	n := min(len(r.remaining), size)
	batch := r.remaining[:n]
	r.remaining = r.remaining[n:]
	return batch
}

// Run polls every interval, until ctx ends.
func (w *Watcher) Run(ctx context.Context, interval time.Duration) {
	for {
		requested, sharedErr := w.pollSharedState(ctx, interval)
		w.ProbeIfDue()
		// The grants are checked even after an error, since a Redis that refuses writes can still be read.
		checkErr := w.check(ctx, requested)
		err := cmp.Or(sharedErr, checkErr)
		if sharedErr == nil && !w.knowsDeletions {
			err = cmp.Or(w.learnDeletions(ctx, requested), checkErr)
		}
		if err != nil && ctx.Err() == nil {
			w.Log.Debug("cached grants not checked", "error", err)
		}
		if !sched.Sleep(ctx, w.Sched, interval) {
			return
		}
	}
}

// pollSharedState returns the users whom all pods are asked to check, and notes what else the shared state asks for.
func (w *Watcher) pollSharedState(ctx context.Context, interval time.Duration) (requested []string, err error) {
	var afterLoss bool
	err = w.Shared.Update(ctx, func(s *sharedstate.State, now time.Time) bool {
		requested = s.CheckUsers
		if !s.CheckUsersUntil.Equal(w.lastCheckUsersUntil) {
			w.lastCheckUsersUntil = s.CheckUsersUntil
			w.knowsDeletions = false
		}
		if !s.CheckAllAt.Equal(w.lastCheckAllAt) {
			w.lastCheckAllAt = s.CheckAllAt
			w.mustCheckAll = true
			w.knowsDeletions = false
			// A pod that was away may have missed the whole block.
			afterLoss = s.BlockedUntil.After(cmp.Or(w.lastPollAt, now))
		}
		w.lastPollAt = now
		// Some pod writes the state once an interval. Its version then rises steadily, and shows when Redis has lost writes.
		// During a block the pods that repair write it, and a distant one must not keep losing to this write.
		return !grant.Within(interval, s.At, now) && !now.Before(s.BlockedUntil)
	})
	if afterLoss {
		w.block.begin(ctx, w.Sched, w.Shared)
	}
	return requested, err
}

// check compares with Redis the requested users, the unsaved ones and the next batch, or everyone if there is reason to.
func (w *Watcher) check(ctx context.Context, requested []string) error {
	if !w.mustCheckAll {
		grants := w.grants.next(w.BatchSize, w.Cache.Grants)
		deletions := w.deletions.next(w.BatchSize, w.Cache.Deletions)
		users := slices.Concat(requested, w.Cache.Unsaved(), grants, deletions)
		slices.Sort(users)
		wroteBack, err := w.compare(ctx, slices.Compact(users))
		if !wroteBack {
			return err
		}
		// If one grant has needed a write-back, others probably do too.
	}
	_, err := w.compareAll(ctx)
	w.mustCheckAll = err != nil
	return err
}

// learnDeletions has the cache hold the deletions that the index lists. Earlier
// releases list none, and name a user whom they delete only among the requested.
func (w *Watcher) learnDeletions(ctx context.Context, requested []string) error {
	listed, err := w.Index.ListDeletions(ctx)
	if err != nil {
		return err
	}
	for users := range slices.Chunk(slices.Concat(listed, requested), batchesPerRead*w.BatchSize) {
		if err := w.Cache.AddDeletions(ctx, users); err != nil {
			return err
		}
	}
	w.knowsDeletions = true
	return nil
}

// FinalCheck compares every cached grant with Redis before the process ends, because what Redis has lost
// unnoticed would be gone with it. If a grant is known to be at risk, it keeps trying until ctx ends.
// It returns an error only if Redis has lost something and the comparison could not be completed.
// It may be called while Run is running.
func (w *Watcher) FinalCheck(ctx context.Context) error {
	deadline := w.Sched.Uptime() + finalCheckTimeout
	var redisLostData bool
	for {
		wroteBack, err := w.compareAll(ctx)
		if err == nil {
			return nil
		}
		redisLostData = redisLostData || wroteBack
		worthRetrying := redisLostData || len(w.Cache.Unsaved()) > 0 || w.Sched.Uptime() < deadline
		if worthRetrying && sched.Sleep(ctx, w.Sched, refresh.PollInterval) {
			continue
		}
		if redisLostData {
			return errWriteBackIncomplete
		}
		w.Log.Warn("cached grants not compared with Redis before closing", "error", err)
		return nil
	}
}

// compareAll is compare for every cached user. If it succeeds, this pod has done its part of any repair.
func (w *Watcher) compareAll(ctx context.Context) (wroteBack bool, err error) {
	wroteBack, err = w.compare(ctx, w.Cache.Users())
	if err == nil {
		w.block.end()
	}
	return wroteBack, err
}

// compare checks the users' grants, and tells all pods of any write-backs, including those that
// requests have made. After a failure it goes on with the other users, and returns the first error.
func (w *Watcher) compare(ctx context.Context, users []string) (wroteBack bool, firstErr error) {
	var failedReads int
	// The body runs even if there are no users, to report the write-backs of requests.
	for {
		n := min(len(users), batchesPerRead*w.BatchSize)
		readErr, writeErr := w.Cache.Check(ctx, users[:n], w.block.active())
		users = users[n:]
		firstErr = cmp.Or(firstErr, readErr, writeErr)

		// A failed write is no reason to stop: it may only lack a replica's confirmation.
		writeBacks, lostWrites := w.Cache.TakeWriteBacks()
		switch {
		case writeBacks > 0 || lostWrites:
			wroteBack = true
			failedReads = 0
			w.publishWriteBacks(ctx, writeBacks, lostWrites)
		case readErr != nil:
			failedReads++
		}
		if len(users) == 0 || failedReads == maxFailedReads {
			return wroteBack, firstErr
		}
	}
}

func (w *Watcher) publishWriteBacks(ctx context.Context, n int, lostWrites bool) {
	if lostWrites {
		w.block.begin(ctx, w.Sched, w.Shared)
	}
	// The grants are safe whether or not this succeeds.
	_ = w.Shared.Update(ctx, func(s *sharedstate.State, now time.Time) bool {
		s.NoteWriteBacks(n, now)
		if lostWrites {
			s.NoteLostWrites(now)
		}
		return true
	})
}
