package upkeep

import (
	"cmp"
	"context"
	"slices"
	"time"

	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
)

// How many held grants are compared with Redis in one round trip: each tick, and when all are.
const roundSize, recallSize = 32, 100

// Held is the grants that this pod holds.
type Held interface {
	Users() []string
	// Check writes back those of the users' states that are later than Redis's.
	Check(ctx context.Context, users []string) error
	// TakeWriteBacks returns the write-backs since its last call, and whether Redis has lost writes.
	TakeWriteBacks() (n int, lostWrites bool)
}

// A Watcher notices, without waiting for a request, what Redis has lost and
// when the breaker wants a probe.
type Watcher struct {
	Tools
	Board *fleet.Board
	Held  Held
	Probe func()

	// round is the users that are still to be checked in this round.
	round []string
	// recall is the board's last call to check all grants, and behind means that they are still to be.
	recall time.Time
	behind bool
}

// Run looks at the board and at some of the held grants each tick, until ctx ends.
func (w *Watcher) Run(ctx context.Context, tick time.Duration) {
	for {
		err := w.Board.Update(ctx, func(s *fleet.State, now time.Time) bool {
			if !s.RecallAt.Equal(w.recall) {
				w.recall, w.behind = s.RecallAt, true
			}
			return !grant.Within(tick, s.At, now)
		})
		w.Probe()
		// A Redis that refuses writes can still be read.
		if err = cmp.Or(err, w.check(ctx)); err != nil && ctx.Err() == nil {
			w.Log.Debug("held grants not checked", "error", err)
		}
		if !sched.Sleep(ctx, w.Sched, tick) {
			return
		}
	}
}

func (w *Watcher) check(ctx context.Context) error {
	if !w.behind {
		if len(w.round) == 0 {
			w.round = w.Held.Users()
		}
		some := w.round[:min(len(w.round), roundSize)]
		w.round = w.round[len(some):]
		var err error
		// What has happened to one grant has probably happened to more.
		if w.behind, err = w.checkSome(ctx, some); !w.behind {
			return err
		}
	}
	err := w.CheckAll(ctx)
	w.behind = err != nil
	return err
}

// CheckAll compares every held grant with Redis.
func (w *Watcher) CheckAll(ctx context.Context) error {
	for users := range slices.Chunk(w.Held.Users(), recallSize) {
		if _, err := w.checkSome(ctx, users); err != nil {
			return err
		}
	}
	return nil
}

// checkSome also tells the fleet of the write-backs that requests have made.
func (w *Watcher) checkSome(ctx context.Context, users []string) (wroteBack bool, err error) {
	if len(users) > 0 {
		err = w.Held.Check(ctx, users)
	}
	n, lostWrites := w.Held.TakeWriteBacks()
	if n == 0 {
		return false, err
	}
	return true, cmp.Or(err, w.Board.Update(ctx, func(s *fleet.State, now time.Time) bool {
		if s.NoteWriteBacks(n, now); lostWrites {
			s.NoteLoss(now)
		}
		return true
	}))
}
