// Package cache holds the grants that one pod uses or has written. It serves
// their tokens, also while Redis is down, and writes back those that Redis loses.
package cache

import (
	"cmp"
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/metrics"
)

// What a write-back has found in Redis.
const (
	// foundNothing is an empty Redis, or a snapshot from before the grant.
	foundNothing = "nothing"
	// foundEarlier is a snapshot, or a replica that lagged.
	foundEarlier = "earlier"
	// foundOverwritten is old tokens that were written again.
	foundOverwritten = "overwritten"
)

// Held keeps the grants that this pod holds in step with Redis, by one rule: the later state wins.
type Held struct {
	shelf   *shelf
	records *records.Records
	sched   sched.Scheduler
	metrics *metrics.Metrics
	log     *slog.Logger
	// What TakeWriteBacks has not returned yet.
	writeBacks atomic.Int64
	lostWrites atomic.Bool
}

// NewHeld returns room for size grants.
func NewHeld(size int, rs *records.Records, m *metrics.Metrics) (*Held, error) {
	for _, found := range []string{foundNothing, foundEarlier, foundOverwritten} {
		m.WriteBacks.WithLabelValues(found)
	}
	s, err := newShelf(size)
	return &Held{shelf: s, records: rs, sched: rs.Sched, metrics: m, log: rs.Log}, err
}

// Users returns those whose grants, or deletions, are held.
func (h *Held) Users() []string { return h.shelf.users() }

// Record returns the state that is held for user, or nil.
func (h *Held) Record(user string) *grant.Record { return h.shelf.peek(user).record }

// Unsaved implements refresh.Memory.
func (h *Held) Unsaved() []string { return h.shelf.unsaved() }

// Hush implements refresh.Memory.
func (h *Held) Hush(user string) {
	h.shelf.edit(user, nowhere, func(e *entry) { e.quietUntil = h.sched.Uptime() + time.Second })
}

// Observe implements refresh.Memory.
func (h *Held) Observe(user string, r *grant.Record, seen time.Duration) {
	h.shelf.edit(user, nowhere, func(e *entry) { e.observe(r, seen) })
}

// Save implements refresh.Memory.
func (h *Held) Save(ctx context.Context, user string, r *grant.Record) (*records.Stored, error) {
	h.shelf.edit(user, idle, func(e *entry) {
		if e.record == nil || !grant.Later(e.record, r) {
			e.hold(r)
			e.refreshed = true
		}
	})
	return h.Sync(ctx, user)
}

// Sync implements refresh.Memory.
func (h *Held) Sync(ctx context.Context, user string) (*records.Stored, error) {
	return h.sync(ctx, user, nowhere)
}

func (h *Held) sync(ctx context.Context, user string, want place) (*records.Stored, error) {
	began, held := h.sched.Uptime(), h.shelf.peek(user)
	cur, earlier, err := h.records.Offer(ctx, user, held.record, held.pinned())
	if err == nil && cur.Err != nil {
		// The record might still hold a spent token, so that is no reason to let a later one go.
		h.Expire(user)
		if !held.pinned() {
			return cur, nil
		}
		err = cur.Err
	}
	if err != nil {
		if held.pinned() || earlier != nil && !held.record.Empty() {
			h.noteUnsaved(user, held.record, err)
		}
		return nil, err
	}
	h.records.Adopt(ctx, cur)
	h.shelf.edit(user, want, func(e *entry) {
		if e.record == held.record && e.pinned() {
			if e.unsaved {
				h.metrics.UnsavedGrants.Dec()
			}
			e.refreshed, e.unsaved, e.seen = false, false, never
		}
		e.observeStored(cur, began)
	})
	switch {
	case earlier == nil:
	case held.refreshed && !earlier.History.SentAt.IsZero() && !earlier.Outdated:
		// To replace the tokens that were sent is an ordinary save.
	case held.record.Empty() && earlier.Empty():
		// The note of a deletion expires by itself.
	default:
		h.noteWriteBack(user, earlier)
	}
	return cur, nil
}

func (h *Held) noteUnsaved(user string, r *grant.Record, cause error) {
	h.shelf.edit(user, nowhere, func(e *entry) {
		if e.record != r || e.unsaved {
			return
		}
		e.unsaved = true
		h.metrics.UnsavedGrants.Inc()
		// A write to the log can block, and must not hold up the next try.
		h.sched.Go(func() {
			h.log.Error("refreshed grant is unsaved; serving from memory and retrying", "user", user, "error", cause)
		})
	})
}

func (h *Held) noteWriteBack(user string, earlier *grant.Record) {
	found := foundEarlier
	if earlier.Outdated {
		found = foundOverwritten
	} else if h.lostWrites.Store(true); *earlier == (grant.Record{}) {
		found = foundNothing
	}
	h.writeBacks.Add(1)
	h.metrics.WriteBacks.WithLabelValues(found).Inc()
	h.log.Warn("later state of a grant written back to Redis", "user", user, "found", found)
}

// TakeWriteBacks returns how many write-backs there have been since its last
// call, and whether one of them shows that Redis has lost writes.
func (h *Held) TakeWriteBacks() (n int, lostWrites bool) {
	return int(h.writeBacks.Swap(0)), h.lostWrites.Swap(false)
}

// Check is Sync for many users. It takes one round trip if all are in step.
func (h *Held) Check(ctx context.Context, users []string) error {
	began := h.sched.Uptime()
	var holding []string
	var sums []records.Sum
	for _, user := range users {
		if held := h.shelf.peek(user); held.pinned() {
			holding, sums = append(holding, user), append(sums, 0)
		} else if held.record != nil {
			holding, sums = append(holding, user), append(sums, held.sum)
		}
	}
	if len(holding) == 0 {
		return nil
	}
	changed, failure := h.records.ReadChanged(ctx, holding, sums)
	for _, cur := range changed {
		switch held := h.shelf.peek(cur.User); {
		case held.record == nil || cur.Err != nil && !held.pinned() || records.Unavailable(cur.Err):
		case held.pinned() || cur.Provisional || grant.Later(held.record, &cur.Record):
			_, err := h.Sync(ctx, cur.User)
			if failure = cmp.Or(failure, err); err != nil && ctx.Err() != nil {
				return failure
			}
		default:
			h.shelf.edit(cur.User, nowhere, func(e *entry) { e.observeStored(cur, began) })
		}
	}
	return failure
}

// Change makes an operator's change to user's grant, and holds the state that it leaves.
func (h *Held) Change(ctx context.Context, user string, change func() (*grant.Record, error)) (*grant.Record, error) {
	if h.Record(user) != nil {
		// The change is to be made to the latest state. If Redis fails, change will say so.
		_, _ = h.Sync(ctx, user)
	}
	// After a failure the change may have been made all the same.
	defer h.Expire(user)
	r, err := change()
	if err == nil {
		h.shelf.edit(user, idle, func(e *entry) {
			if e.record == nil {
				e.hold(r)
			}
			e.observe(r, h.sched.Uptime())
		})
	}
	return r, err
}

// Expire makes the next request for user's grant ask Redis.
func (h *Held) Expire(user string) {
	h.shelf.edit(user, nowhere, func(e *entry) { e.seen = never })
}

// amend returns a changed copy of base, and makes the same change to the held
// record if that is of the same authorization.
func (h *Held) amend(user string, base *grant.Record, change func(*grant.Record)) *grant.Record {
	amended := *base
	change(&amended)
	h.shelf.edit(user, nowhere, func(e *entry) {
		if e.record != nil && e.record.ID == base.ID {
			amended = *e.record
			change(&amended)
			e.hold(&amended)
		}
	})
	return &amended
}
