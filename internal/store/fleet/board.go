// Package fleet is what pods tell each other that concerns no single grant: the
// breaker, and the signs that Redis has lost writes. All of it is one value in
// Redis, the board. The decisions are functions of that value and of Redis's time.
package fleet

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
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
