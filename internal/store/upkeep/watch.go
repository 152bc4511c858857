package upkeep

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
)

// RoundSize is how many held grants a pod compares with Redis each tick.
const RoundSize = 32

// closingPatience is how long a closing pod waits for a Redis that, as far as it knows, has lost nothing.
const closingPatience = 3 * time.Second

var errUnchecked = errors.New("not every grant that this process held could be written back to Redis, which has lost some")

// Held is the grants that this pod holds.
type Held interface {
	Users() []string
	// Unsaved returns the users whose states Redis has failed to take.
	Unsaved() []string
	// Check writes back those of the users' states that are later than Redis's.
	Check(ctx context.Context, users []string) error
	// TakeWriteBacks returns the write-backs since its last call, and whether Redis has lost writes.
	TakeWriteBacks() (n int, lostWrites bool)
}

// A Watcher notices, without waiting for a request, what Redis has lost and
// when the breaker wants a probe.
type Watcher struct {
	Tools
	Board     *fleet.Board
	Held      Held
	Probe     func()
	RoundSize int

	// round is the users that are still to be checked in this round.
	round []string
	// recall is the board's last call to check all grants, and behind means that they are still to be.
	recall time.Time
	behind bool
}

// Run looks at the board and at some of the held grants each tick, until ctx ends.
func (w *Watcher) Run(ctx context.Context, tick time.Duration) {
	for {
		var wanted []string
		err := w.Board.Update(ctx, func(s *fleet.State, now time.Time) bool {
			if wanted = s.Wanted; !s.RecallAt.Equal(w.recall) {
				w.recall, w.behind = s.RecallAt, true
			}
			return !grant.Within(tick, s.At, now)
		})
		w.Probe()
		// A Redis that refuses writes can still be read.
		if err = cmp.Or(err, w.check(ctx, wanted)); err != nil && ctx.Err() == nil {
			w.Log.Debug("held grants not checked", "error", err)
		}
		if !sched.Sleep(ctx, w.Sched, tick) {
			return
		}
	}
}

func (w *Watcher) check(ctx context.Context, wanted []string) (err error) {
	if !w.behind {
		if len(w.round) == 0 {
			w.round = w.Held.Users()
		}
		some := w.round[:min(len(w.round), w.RoundSize)]
		w.round = w.round[len(some):]
		// What has happened to one grant has probably happened to more.
		if w.behind, err = w.compare(ctx, slices.Concat(wanted, w.Held.Unsaved(), some)); !w.behind {
			return err
		}
	}
	_, err = w.compare(ctx, w.Held.Users())
	w.behind = err != nil
	return err
}

// Finish compares every held grant with Redis for the last time: what Redis has
// lost unnoticed would go with this process. It keeps trying until ctx ends.
func (w *Watcher) Finish(ctx context.Context) error {
	giveUp := w.Sched.Uptime() + closingPatience
	for lost := false; ; {
		wroteBack, err := w.compare(ctx, w.Held.Users())
		if err == nil {
			return nil
		}
		lost = lost || wroteBack
		worthWaiting := lost || len(w.Held.Unsaved()) > 0 || w.Sched.Uptime() < giveUp
		if worthWaiting && sched.Sleep(ctx, w.Sched, refresh.Poll) {
			continue
		}
		if lost {
			return errUnchecked
		}
		w.Log.Warn("held grants not compared with Redis before closing", "error", err)
		return nil
	}
}

// compare checks the users' grants, and tells the fleet of any write-backs, those
// that requests have made included. A failure leaves out as few users as it can.
func (w *Watcher) compare(ctx context.Context, users []string) (wroteBack bool, err error) {
	for failures := 0; ; {
		some := users[:min(len(users), 4*w.RoundSize)]
		users = users[len(some):]
		failure := w.Held.Check(ctx, some)
		if n, lostWrites := w.Held.TakeWriteBacks(); n > 0 {
			wroteBack, failures = true, 0
			// The grants are safe whether or not this lands.
			_ = w.Board.Update(ctx, func(s *fleet.State, now time.Time) bool {
				if s.NoteWriteBacks(n, now); lostWrites {
					s.NoteLoss(now)
				}
				return true
			})
		} else if failure != nil {
			failures++
		}
		// After several failures with nothing to show, Redis is probably down altogether.
		if err = cmp.Or(err, failure); len(users) == 0 || failures == 3 {
			return wroteBack, err
		}
	}
}
