package records

import (
	"context"
	"slices"
	"time"

	"harvest-proxy/internal/store/grant"
)

// A Queue is a part of the index that holds users in order of a time.
type Queue string

// The queues.
const (
	// Due holds every user, by when the sweep should look at their grant.
	Due Queue = "due"
	// Rechecks holds the users whose grants need reauthorization and are still tried again, by grant.Record.RecheckAt.
	Rechecks Queue = "rechecks"
	// Events holds the users with an event to come, by when to deliver it.
	Events Queue = "events"
)

// Immediately is before any other time in a queue. The zero time stands for never.
var Immediately = time.UnixMilli(0)

// MaxDeletions is how many of the latest deletions the index lists, each for DeletionTTL.
const MaxDeletions = 1000

// An IndexEntry is what the index is to say about one user.
type IndexEntry struct {
	User string
	// State is empty if the grant is gone.
	State grant.State
	// These are the user's times in the three queues. An Event of Immediately does not move
	// an event that is queued already, since that one is claimed or waits for a retry.
	Due, Recheck, Event time.Time
	// Deleted is set to the present time if the grant is gone because it was deleted.
	Deleted time.Time
}

// Counts are the numbers of users in the index. All includes the other two.
type Counts struct{ All, Failing, NeedsReauth int64 }

// UpdateIndex puts the readable ones of the states in the index. A failure is left to the repair scan.
//
// The index and a record cannot be written at one instant, so the entry of an older
// state can overwrite that of a newer one. UpdateIndex therefore reads the records
// afterwards, and indexes again those that have changed.
func (rs *Records) UpdateIndex(ctx context.Context, states ...*Stored) {
	for range maxConflicts {
		readable := slices.DeleteFunc(slices.Clone(states), func(s *Stored) bool { return s.Err != nil })
		if len(readable) == 0 {
			return
		}
		changed, err := rs.indexAndReread(ctx, readable)
		if err != nil {
			rs.Log.Debug("index not updated", "error", err)
		}
		states = changed
	}
}

// indexAndReread indexes the states, and returns the new states of the users whose records have changed meanwhile.
// With an error it returns those that it could read.
func (rs *Records) indexAndReread(ctx context.Context, states []*Stored) (changed []*Stored, err error) {
	entries := make([]IndexEntry, len(states))
	users := make([]string, len(states))
	for i, s := range states {
		entries[i] = rs.indexEntry(s)
		users[i] = s.User
	}
	if err := rs.DB.UpdateIndex(ctx, entries); err != nil {
		return nil, err
	}
	values, err := rs.readValues(ctx, users)
	for i, value := range values {
		if value.Raw.Record != states[i].Raw.Record {
			changed = append(changed, rs.decode(users[i], value))
		}
	}
	return changed, err
}

// Reindex reads user's state, adopts it and indexes it. A failure is left to the repair scan.
func (rs *Records) Reindex(ctx context.Context, user string) {
	stored, err := rs.Read(ctx, user)
	if err != nil {
		return
	}
	rs.Adopt(ctx, stored)
	rs.UpdateIndex(ctx, stored)
}

func (rs *Records) indexEntry(s *Stored) IndexEntry {
	entry := IndexEntry{User: s.User}
	now := rs.Now()
	if s.Empty() {
		if s.History.Deleted {
			entry.Deleted = now
		}
		return entry
	}
	entry.State = s.State(now)
	switch {
	case s.NeedsReauth():
		entry.Recheck = s.RecheckAt(now)
		if s.EventDue(now) {
			entry.Event = Immediately
		}
	case s.Refresh.Empty():
		// A grant with no refresh token comes to need reauthorization when its access token expires.
		entry.Due = s.ExpiresAt
		entry.Event = s.ExpiresAt
	default:
		entry.Due = rs.sweepAt(&s.Record, now)
	}
	return entry
}

// sweepAt returns when the sweep should refresh r, which is refreshable.
func (rs *Records) sweepAt(r *grant.Record, now time.Time) time.Time {
	at := r.RefreshAt(now, rs.RefreshAhead)
	switch {
	case at.IsZero():
		return Immediately
	case r.Failures > 0:
		return at
	default:
		// Grants that arrived together drift apart, well before they expire.
		return at.Add(rs.Sched.Jitter(r.ExpiresAt.Sub(at) / 10))
	}
}
