// Package sharedstate holds what pods tell each other that concerns no single
// grant: the circuit breaker, the signs that Redis has lost writes, and requests
// to write grants back.
//
// All of it is one JSON value in Redis, a [State], which each pod changes by
// compare-and-set through its [Client]. The methods of State and [Breaker] do no
// I/O and read no clock. They are given the time on Redis's clock.
//
// The value also shows when Redis has lost writes, as it does in a failover or a
// restore. Its Version rises with every write, and some pod writes it about every
// PollInterval. A pod that reads a lower version than it has seen puts back the
// state that it remembers, asks all pods to write back their grants, and blocks
// token calls until all have done so, since Redis may hold refresh tokens that are spent.
package sharedstate

import (
	"slices"
	"time"

	"harvest-proxy/internal/store/grant"
)

const (
	// writeBackPeriod is how long token calls are blocked after Redis has lost writes, so that every pod can write back.
	writeBackPeriod = 3 * PollInterval
	// ExtendBlockInterval is how often a pod that needs longer than that extends the block.
	ExtendBlockInterval = time.Second
	// maxCheckUsers limits the length of State.CheckUsers, and checkUsersTTL how long the list is kept.
	maxCheckUsers = 16
	checkUsersTTL = 10 * PollInterval
	// maxBurstGap is the longest gap between two rejections of one burst.
	maxBurstGap = time.Minute
)

// State is the value that all pods share. Pods of other releases read it too, so its JSON names must not change.
type State struct {
	// Version counts the writes, and At is the time of the last one.
	Version int64     `json:"version"`
	At      time.Time `json:"at"`

	Breaker Breaker `json:"breaker,omitzero"`

	// A new value of CheckAllAt asks every pod to compare all the grants that it holds with Redis.
	CheckAllAt time.Time `json:"recall_at,omitzero"`
	// CheckUsers asks the same for a few users only, until CheckUsersUntil.
	CheckUsers      []string  `json:"wanted,omitempty"`
	CheckUsersUntil time.Time `json:"wanted_until,omitzero"`
	// No token call is admitted before BlockedUntil, because Redis has lost writes.
	BlockedUntil time.Time `json:"hold_until,omitzero"`

	// WriteBacks counts a run of write-backs with less than an hour between them. WroteBackAt is the time of the last.
	WriteBacks  int       `json:"write_backs,omitempty"`
	WroteBackAt time.Time `json:"wrote_back_at,omitzero"`

	// These describe the last grant that Harvest newly rejected, so that the next one can tell whether it is part of a burst.
	RejectedUser    string    `json:"marked_user,omitempty"`
	RejectedAt      time.Time `json:"marked_at,omitzero"`
	RejectedInBurst bool      `json:"burst,omitempty"`
}

// clone returns a copy that can be changed without changing s. CheckUsers can be shared, as it is never changed in place.
func (s State) clone() State {
	s.Breaker.Calls = slices.Clone(s.Breaker.Calls)
	s.Breaker.Suspects = slices.Clone(s.Breaker.Suspects)
	return s
}

// Stopped is like Breaker.Stopped, but also counts the block that follows lost writes. It returns the longer stop.
func (s *State) Stopped(kind Kind, now time.Time) (reason string, wait time.Duration) {
	reason, wait = s.Breaker.Stopped(kind, now)
	if blocked := s.BlockedUntil.Sub(now); blocked > wait {
		return "Redis has lost writes, and pods are writing them back", blocked
	}
	return reason, wait
}

// Admit is like Breaker.Admit, but admits nothing during the block that follows lost writes.
func (s *State) Admit(call *Call, now time.Time) time.Duration {
	if now.Before(s.BlockedUntil) {
		return s.BlockedUntil.Sub(now)
	}
	return s.Breaker.Admit(call, now)
}

// advance applies what the passing of time has changed since s was written.
func (s *State) advance(now time.Time) {
	if grant.InFuture(s.At, now) {
		// Redis's clock has been set back, or is another server's. Each wait keeps the length that it had left.
		s.shiftTimes(now.Sub(s.At))
	}
	s.Breaker.expireCalls(now)
	if !now.Before(s.CheckUsersUntil) {
		s.CheckUsers = nil
		s.CheckUsersUntil = time.Time{}
	}
}

// shiftTimes moves every time that a wait depends on.
func (s *State) shiftTimes(by time.Duration) {
	b := &s.Breaker
	times := []*time.Time{
		&s.At, &s.BlockedUntil, &s.CheckUsersUntil,
		&b.NextBackgroundAt, &b.LastUnknownAt, &b.NextProbeAt, &b.PausedUntil,
	}
	for i := range b.Calls {
		times = append(times, &b.Calls[i].Until)
	}
	for _, at := range times {
		if !at.IsZero() {
			*at = at.Add(by)
		}
	}
}

// RequestCheck asks every pod that holds user's grant to compare it with Redis, and to write it back if it is later.
func (s *State) RequestCheck(user string, now time.Time) {
	if len(s.CheckUsers) == maxCheckUsers {
		// A check of all grants covers the users that are dropped from the list.
		s.CheckUsers = nil
		s.CheckAllAt = now
	}
	s.CheckUsers = append(slices.Clip(s.CheckUsers), user)
	s.CheckUsersUntil = now.Add(checkUsersTTL)
}

// NoteLostWrites records a sign that Redis has lost writes, and so may hold spent
// tokens. It asks all pods to check their grants, and blocks token calls meanwhile.
// Another sign during the block only extends it.
func (s *State) NoteLostWrites(now time.Time) {
	if !now.Before(s.BlockedUntil) {
		s.CheckAllAt = now
	}
	s.block(now)
}

func (s *State) block(now time.Time) { s.BlockedUntil = now.Add(writeBackPeriod) }

// ExtendBlock keeps token calls blocked for a pod that is still writing back. It reports
// false and changes nothing if another pod has just done so.
func (s *State) ExtendBlock(now time.Time) (extended bool) {
	if s.BlockedUntil.Sub(now) > writeBackPeriod-ExtendBlockInterval {
		return false
	}
	s.block(now)
	return true
}

// NoteWriteBacks counts n more write-backs.
func (s *State) NoteWriteBacks(n int, now time.Time) {
	s.WriteBacks = s.RecentWriteBacks(now) + n
	s.WroteBackAt = now
}

// RecentWriteBacks returns WriteBacks if the last one was within an hour, or else zero.
func (s *State) RecentWriteBacks(now time.Time) int {
	if !grant.Within(time.Hour, s.WroteBackAt, now) {
		return 0
	}
	return s.WriteBacks
}

// NoteRejection records that Harvest has newly rejected user's grant, and reports
// whether that continues a burst of rejections. Noting one user twice, as a
// repeated write to Redis does, starts no burst.
func (s *State) NoteRejection(user string, now time.Time) (inBurst bool) {
	soonAfterLast := grant.Within(maxBurstGap, s.RejectedAt, now)
	s.RejectedInBurst = soonAfterLast && (s.RejectedInBurst || user != s.RejectedUser)
	s.RejectedUser = user
	s.RejectedAt = now
	return s.RejectedInBurst
}
