package records

import (
	"context"
	"time"

	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/grant"
)

// The index lets the sweep find due grants, and count all grants, without
// reading them. It is only a hint: the repair scan rebuilds it from the records.

// A Queue is a part of the index that holds users in order of a time.
type Queue string

// The queues.
const (
	// Due holds every user, by when the sweep should look at their grant.
	Due Queue = "due"
	// Rechecks holds the users whose mark is to be tested, by grant.Record.RecheckAt.
	Rechecks Queue = "rechecks"
	// Events holds the users with an event to come, by when to deliver it.
	Events Queue = "events"
)

// AtOnce is before any other time in a queue. The zero time stands for never.
var AtOnce = time.UnixMilli(0)

// An Entry is how the index is to file one user.
type Entry struct {
	User string
	// State is empty if the grant is gone.
	State grant.State
	// These are the user's times in the queues. An Event that is AtOnce
	// does not move one that is there already, which is claimed or waits for a retry.
	Due, Recheck, Event time.Time
}

// Counts are the numbers of users in the index.
type Counts struct{ All, Failing, Marked int64 }

// File puts states in the index. A failure is left to the repair scan.
//
// The index and a record cannot be written at one instant, so the entry of an
// older state can land on that of a newer. Whoever files therefore reads the
// record afterwards, and files again if it has changed.
func (rs *Records) File(ctx context.Context, states ...*Stored) {
	for range maxConflicts {
		var entries []Entry
		var users []string
		var filed []secret.Value
		for _, s := range states {
			if s.Err == nil {
				entries, users, filed = append(entries, rs.entry(s)), append(users, s.User), append(filed, s.Raw.Record)
			}
		}
		if len(entries) == 0 {
			return
		}
		var values []Value
		err := rs.DB.File(ctx, entries)
		if err == nil {
			values, err = rs.values(ctx, users)
		}
		if err != nil {
			rs.Log.Debug("index not updated", "error", err)
		}
		states = nil
		for i, value := range values {
			if value.Raw.Record != filed[i] {
				states = append(states, rs.decode(users[i], value))
			}
		}
	}
}

// Refile reads user's state and files it.
func (rs *Records) Refile(ctx context.Context, user string) {
	if cur, err := rs.Read(ctx, user); err == nil {
		rs.Adopt(ctx, cur)
		rs.File(ctx, cur)
	}
}

func (rs *Records) entry(s *Stored) Entry {
	e, now := Entry{User: s.User}, rs.Now()
	if s.Empty() {
		return e
	}
	e.State = s.State(now)
	switch {
	case s.Marked():
		if e.Recheck = s.RecheckAt(now); s.EventDue(now) {
			e.Event = AtOnce
		}
	case s.Refresh.Empty():
		e.Due, e.Event = s.ExpiresAt, s.ExpiresAt
	default:
		if e.Due = s.RefreshAt(now, rs.Ahead); e.Due.IsZero() {
			e.Due = AtOnce
		} else if s.Failures == 0 {
			// Grants that arrived together drift apart, well before they expire.
			e.Due = e.Due.Add(rs.Sched.Jitter(s.ExpiresAt.Sub(e.Due) / 10))
		}
	}
	return e
}
