package records

import (
	"context"
	"time"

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
	// Due and Event are the user's times in those queues. An Event that is AtOnce
	// does not move one that is there already, which is claimed or waits for a retry.
	Due, Event time.Time
}

// Counts are the numbers of users in the index.
type Counts struct{ All, Failing, Marked int64 }

// File puts the entries in the index. A failure is left to the repair scan.
func (rs *Records) File(ctx context.Context, entries ...Entry) {
	if len(entries) == 0 {
		return
	}
	if err := rs.DB.File(ctx, entries); err != nil {
		rs.Log.Debug("index not updated", "error", err)
	}
}

// Entry returns the entry for user's record, which is nil if there is none.
func (rs *Records) Entry(user string, r *grant.Record) Entry {
	e := Entry{User: user}
	if r == nil {
		return e
	}
	e.State = r.State(rs.Now())
	switch {
	case r.Marked():
		if !r.Announced {
			e.Event = AtOnce
		}
	case r.Refresh.Empty():
		e.Due, e.Event = r.ExpiresAt, r.ExpiresAt
	default:
		if e.Due = r.RefreshAt(rs.Ahead); e.Due.IsZero() {
			e.Due = AtOnce
		} else if r.Failures == 0 {
			// Grants that arrived together drift apart, well before they expire.
			e.Due = e.Due.Add(rs.Sched.Jitter(r.ExpiresAt.Sub(e.Due) / 10))
		}
	}
	return e
}
