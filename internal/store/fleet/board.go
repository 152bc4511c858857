// Package fleet is what pods tell each other that concerns no single grant: the
// breaker, and the signs that Redis has lost writes. All of it is one value in
// Redis, the board. The decisions are functions of that value and of Redis's time.
package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

const (
	// Tick is the longest that a pod goes without reading the board.
	Tick = 2 * time.Second
	// hold is the time that pods get to write back, before any token is sent from a Redis that has lost writes.
	hold = 3 * Tick
	// burstGap is the longest gap between two marks of one burst.
	burstGap = time.Minute
	// maxConflicts is generous: each means that another pod got through.
	maxConflicts = 64
)

var errContended = records.ErrUnavailable.Because(errors.New("the board keeps changing"))

// A DB is the part of Redis that holds the board.
type DB interface {
	// ReadBoard returns the board, or "" if there is none, and the time on Redis's clock.
	ReadBoard(ctx context.Context) (value string, at time.Time, err error)
	// SwapBoard stores next if the board is still old, or is already next.
	SwapBoard(ctx context.Context, old, next string) (swapped bool, err error)
}

// State is what the board says.
type State struct {
	// Version counts the writes, of which there is one each Tick. A pod that reads
	// a lower one than it has seen knows that Redis has lost writes.
	Version int64     `json:"version"`
	At      time.Time `json:"at"`

	Breaker Breaker `json:"breaker,omitzero"`

	// A new RecallAt asks every pod to compare all the grants that it holds with Redis.
	RecallAt time.Time `json:"recall_at,omitzero"`
	// Wanted asks the same for a few users only, until WantedUntil.
	Wanted      []string  `json:"wanted,omitempty"`
	WantedUntil time.Time `json:"wanted_until,omitzero"`
	// No token call is admitted before HoldUntil.
	HoldUntil time.Time `json:"hold_until,omitzero"`
	// WriteBacks counts those that have followed each other within an hour, up to WroteBackAt.
	WriteBacks  int       `json:"write_backs,omitempty"`
	WroteBackAt time.Time `json:"wrote_back_at,omitzero"`

	// The last mark, by which the next knows whether it is one of a burst.
	MarkedUser string    `json:"marked_user,omitempty"`
	MarkedAt   time.Time `json:"marked_at,omitzero"`
	Burst      bool      `json:"burst,omitempty"`
}

func (s State) clone() State {
	s.Breaker.Calls, s.Breaker.Suspects = slices.Clone(s.Breaker.Calls), slices.Clone(s.Breaker.Suspects)
	return s
}

// Stopped is Breaker.Stopped, for which a hold is one more reason.
func (s *State) Stopped(kind Kind, now time.Time) (why string, wait time.Duration) {
	if why, wait = s.Breaker.Stopped(kind, now); wait < s.HoldUntil.Sub(now) {
		return "Redis has lost writes, and pods are writing them back", s.HoldUntil.Sub(now)
	}
	return why, wait
}

// Admit is Breaker.Admit, after any hold.
func (s *State) Admit(c *Call, now time.Time) time.Duration {
	if now.Before(s.HoldUntil) {
		return s.HoldUntil.Sub(now)
	}
	return s.Breaker.Admit(c, now)
}

// advance brings s to the time now.
func (s *State) advance(now time.Time) {
	if grant.Misdated(s.At, now) {
		// Redis's clock has been set back, or is another server's. Each wait keeps the length that it had left.
		back := now.Sub(s.At)
		times := []*time.Time{&s.At, &s.HoldUntil, &s.WantedUntil, &s.Breaker.IdleAt, &s.Breaker.DoubtAt, &s.Breaker.ProbeAt, &s.Breaker.PausedUntil}
		for i := range s.Breaker.Calls {
			times = append(times, &s.Breaker.Calls[i].Until)
		}
		for _, at := range times {
			if !at.IsZero() {
				*at = at.Add(back)
			}
		}
	}
	if s.Breaker.expire(now); !now.Before(s.WantedUntil) {
		s.Wanted, s.WantedUntil = nil, time.Time{}
	}
}

// Want asks every pod that holds user's grant to compare it with Redis.
func (s *State) Want(user string, now time.Time) {
	const most, within = 16, 10 * Tick
	if len(s.Wanted) == most {
		s.Wanted, s.RecallAt = nil, now
	}
	s.Wanted, s.WantedUntil = append(slices.Clip(s.Wanted), user), now.Add(within)
}

// NoteLoss follows a sign that Redis has lost writes, and so may hold spent tokens.
func (s *State) NoteLoss(now time.Time) {
	if !now.Before(s.HoldUntil) {
		s.RecallAt = now
	}
	s.HoldUntil = now.Add(hold)
}

// NoteWriteBacks counts n more.
func (s *State) NoteWriteBacks(n int, now time.Time) {
	s.WriteBacks, s.WroteBackAt = s.RecentWriteBacks(now)+n, now
}

// RecentWriteBacks returns WriteBacks if the last was within an hour, or else zero.
func (s *State) RecentWriteBacks(now time.Time) int {
	if !grant.Within(time.Hour, s.WroteBackAt, now) {
		return 0
	}
	return s.WriteBacks
}

// NoteMark takes a new mark, and reports whether it is a later one of a burst.
func (s *State) NoteMark(user string, now time.Time) (inBurst bool) {
	s.Burst = grant.Within(burstGap, s.MarkedAt, now) && (s.Burst || user != s.MarkedUser)
	s.MarkedUser, s.MarkedAt = user, now
	return s.Burst
}

// Read returns what the board says, and the time on Redis's clock. It changes nothing.
func Read(ctx context.Context, db DB) (State, time.Time, error) {
	value, now, err := db.ReadBoard(ctx)
	s := decode(value)
	s.advance(now)
	return s, now, err
}

// decode takes a damaged board for a lost one.
func decode(value string) (s State) {
	if json.Unmarshal([]byte(value), &s) != nil {
		return State{}
	}
	return s
}

// A Board is one pod's way to the board. It remembers the latest that it has seen.
type Board struct {
	DB    DB
	Clock *sched.Clock
	// Open is 1 while refreshing is stopped.
	Open prometheus.Gauge
	Log  *slog.Logger

	mu      sync.Mutex
	last    view
	stopped bool
}

type view struct {
	State
	value string
	// seen is the uptime of the read.
	seen time.Duration
}

func (b *Board) view() view {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.last
}

// Recent returns what the board said within the last Tick, or else the zero State. It is not to be changed.
func (b *Board) Recent() State {
	if last := b.view(); b.Clock.Sched.Uptime()-last.seen < Tick {
		return last.State
	}
	return State{}
}

// Update offers the board to change, which edits it and reports whether to store
// the edit. That is done by compare-and-set, with a new offer after each conflict.
func (b *Board) Update(ctx context.Context, change func(s *State, now time.Time) bool) error {
	for range maxConflicts {
		known, asked := b.view(), b.Clock.Sched.Uptime()
		value, now, err := b.DB.ReadBoard(ctx)
		if err != nil {
			return err
		}
		b.Clock.Set(now, asked)
		s := known.clone()
		if value != known.value {
			s = decode(value)
		}
		lost := s.Version < known.Version
		if lost {
			// The later state wins here too.
			s = known.clone()
			s.HoldUntil = time.Time{}
		}
		misdated := grant.Misdated(s.At, now)
		if s.advance(now); lost {
			s.NoteLoss(now)
		}
		if edited := s.clone(); change(&edited, now) || lost || misdated {
			edited.Version, edited.At = s.Version+1, now
			next, err := json.Marshal(edited)
			if err != nil {
				return err
			}
			if swapped, err := b.DB.SwapBoard(ctx, value, string(next)); err != nil {
				return err
			} else if !swapped {
				continue
			}
			s, value = edited, string(next)
		}
		if lost {
			b.Log.Warn("Redis has lost writes; refreshing waits while pods write back the grants that they hold")
		}
		b.remember(view{s, value, asked}, now)
		return nil
	}
	return errContended
}

func (b *Board) remember(v view, now time.Time) {
	why, _ := v.Breaker.Stopped(Idle, now)
	stopped := why != ""
	b.mu.Lock()
	changed := v.Version >= b.last.Version && stopped != b.stopped
	if v.Version >= b.last.Version {
		b.last, b.stopped = v, stopped
	}
	if changed && stopped {
		b.Open.Set(1)
	} else if changed {
		b.Open.Set(0)
	}
	b.mu.Unlock()
	if changed && stopped {
		b.Log.Warn("refreshing is stopped on every pod", "reason", why, "grants_in_doubt", v.Breaker.Doubts)
	} else if changed {
		b.Log.Info("refreshing has resumed")
	}
}
