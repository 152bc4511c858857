// Package cache holds the grants that one pod uses, and serves their tokens,
// also while Redis is down.
package cache

import (
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// Size bounds the cache, at under a kilobyte a grant. Users without a grant
// are not cached, so no flood of unknown names can push a real one out.
const Size = 10_000

// An entry is a cached record. Its times are uptimes.
type entry struct {
	record *grant.Record
	// seen is when Redis was known to hold the record.
	seen time.Duration
	// unreachable means that the last try to read it failed.
	unreachable bool
	// quietUntil holds back background refreshes after one could not be made.
	quietUntil time.Duration
}

// Held is the grants that this pod holds.
type Held struct {
	sched sched.Scheduler

	mu      sync.Mutex
	entries *simplelru.LRU[string, *entry]
}

// NewHeld returns room for size grants.
func NewHeld(s sched.Scheduler, size int) (*Held, error) {
	entries, err := simplelru.NewLRU[string, *entry](size, nil)
	return &Held{sched: s, entries: entries}, err
}

// Len returns how many grants are held.
func (h *Held) Len() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return h.entries.Len()
}

// recall returns user's entry, which has no record if there is none.
func (h *Held) recall(user string) entry {
	h.mu.Lock()
	defer h.mu.Unlock()
	if e, ok := h.entries.Get(user); ok {
		return *e
	}
	return entry{}
}

func (h *Held) add(user string, r *grant.Record, seen time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if !h.entries.Contains(user) {
		h.entries.Add(user, &entry{record: r, seen: seen})
	}
}

// edit changes user's entry, if there is one.
func (h *Held) edit(user string, change func(*entry)) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if e, ok := h.entries.Peek(user); ok {
		change(e)
	}
}

// Observe brings user's entry up to date, if there is one: the sweep must not
// fill the cache with idle grants.
func (h *Held) Observe(user string, r *grant.Record, err error, seen time.Duration) {
	h.edit(user, func(e *entry) {
		switch {
		case seen < e.seen || records.Unavailable(err):
		case err != nil:
			h.entries.Remove(user)
		default:
			e.record, e.seen, e.unreachable = r, seen, false
		}
	})
}

// Forget drops user's entry.
func (h *Held) Forget(user string) { h.Observe(user, nil, grant.ErrNotConnected, h.sched.Uptime()) }

// Hush implements refresh.Memory.
func (h *Held) Hush(user string) {
	h.edit(user, func(e *entry) { e.quietUntil = h.sched.Uptime() + time.Second })
}

// Hushed implements refresh.Memory.
func (h *Held) Hushed(user string) (hushed bool) {
	h.edit(user, func(e *entry) { hushed = h.sched.Uptime() < e.quietUntil })
	return hushed
}

// amend returns a changed copy of base, and makes the same change to the cached
// record if that is of the same authorization.
func (h *Held) amend(user string, base *grant.Record, change func(*grant.Record)) *grant.Record {
	amended := *base
	change(&amended)
	h.edit(user, func(e *entry) {
		if e.record.ID == base.ID {
			amended = *e.record
			change(&amended)
			e.record = &amended
		}
	})
	return &amended
}
