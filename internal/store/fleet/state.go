package fleet

import (
	"slices"
	"time"

	"harvest-proxy/internal/store/grant"
)

const (
	// hold is the time that pods get to write back, before any token is sent from a Redis that has lost writes.
	hold = 3 * Tick
	// burstGap is the longest gap between two marks of one burst.
	burstGap = time.Minute
)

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
