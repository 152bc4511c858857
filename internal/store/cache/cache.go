// Package cache keeps in memory the grants that one pod uses or has written. It has two parts.
//
// A [Cache] keeps those grants in step with Redis by one rule: the later state
// wins, as grant.Later decides. Usually Redis has the later state, and the cache
// takes it. When the cache has it, because this pod has just refreshed the grant
// or because Redis has lost a write, the cache writes it to Redis. An entry that
// may be the only copy of a token is pinned: nothing evicts it, and no read
// replaces it, until Redis has taken it.
//
// A [TokenSource] serves requests from the Cache. It reads Redis when an entry is older than the TTL,
// serves entries of any age while Redis is down, and asks for a refresh when a token needs one. Once an
// outage is known, a request whose cached token is usable waits only briefly for Redis, and not at all if
// the last read of that user's grant has failed.
package cache

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/metrics"
)

// These label values say what a write-back has found in Redis.
const (
	// foundNothing means that Redis was emptied, or restored from a snapshot older than the grant.
	foundNothing = "nothing"
	// foundEarlier means that Redis was restored from a snapshot, or failed over to a replica that lagged.
	foundEarlier = "earlier"
	// foundOverwritten means that another program wrote old tokens again.
	foundOverwritten = "overwritten"
)

// refreshBackOff is how long requests start no background refresh of a grant after one could not be made.
const refreshBackOff = time.Second

// A Cache holds the latest state that this pod knows of some users' grants. A deletion
// is a state too. It implements refresh.Cache and upkeep.Cache, and is safe for concurrent use.
type Cache struct {
	entries *table
	records *records.Records
	sched   sched.Scheduler
	metrics *metrics.Metrics
	log     *slog.Logger

	// writeBacks and lostWrites are what the next call of TakeWriteBacks returns.
	writeBacks atomic.Int64
	lostWrites atomic.Bool
}

// New returns a Cache with room for size grants, and starts its metrics at zero.
// onFirstUse runs when the cache first holds a state, and must not block.
func New(size int, rs *records.Records, m *metrics.Metrics, onFirstUse func()) (*Cache, error) {
	for _, found := range []string{foundNothing, foundEarlier, foundOverwritten} {
		m.WriteBacks.WithLabelValues(found)
	}
	entries, err := newTable(size, onFirstUse)
	if err != nil {
		return nil, err
	}
	return &Cache{entries: entries, records: rs, sched: rs.Sched, metrics: m, log: rs.Log}, nil
}

// Users returns the users whose grants or deletions are cached, in order.
func (c *Cache) Users() []string {
	return c.entries.usersWhere(func(*entry) bool { return true })
}

// Grants returns those of the Users who have a grant.
func (c *Cache) Grants() []string {
	return c.entries.usersWhere(func(e *entry) bool { return !e.deleted() })
}

// Deletions returns those of the Users whose grants are deleted.
func (c *Cache) Deletions() []string { return c.entries.deletedUsers() }

// Record returns the cached state of user's grant, or nil if there is none.
func (c *Cache) Record(user string) *grant.Record { return c.entries.peek(user).record }

// Unsaved returns the users whose cached states could not be written to Redis, in order.
func (c *Cache) Unsaved() []string { return c.entries.unsavedUsers() }

// BackOff keeps requests from starting a background refresh of user's grant for a moment.
func (c *Cache) BackOff(user string) {
	c.entries.update(user, sameTier, func(e *entry) { e.backOffUntil = c.sched.Uptime() + refreshBackOff })
}

// Expire makes the next request for user's grant read Redis.
func (c *Cache) Expire(user string) {
	c.entries.update(user, sameTier, func(e *entry) { e.readAt = never })
}

// Observe updates user's entry, if there is one, with the result of a call to
// Redis that began at the uptime readAt.
func (c *Cache) Observe(user string, r *grant.Record, readAt time.Duration) {
	c.entries.update(user, sameTier, func(e *entry) { e.observe(r, readAt) })
}

// Add caches a state that this pod has just written to Redis, so that it can be written back if Redis loses it.
func (c *Cache) Add(user string, r *grant.Record) {
	c.entries.update(user, writtenTier, func(e *entry) {
		if e.record == nil {
			e.setRecord(r)
		}
		e.observe(r, c.sched.Uptime())
	})
}

// Save pins the outcome of a refresh in the cache, and then calls Sync to write it to Redis.
// If that fails, the entry stays pinned until a later Sync succeeds.
func (c *Cache) Save(ctx context.Context, user string, r *grant.Record) (*records.Stored, error) {
	c.entries.update(user, writtenTier, func(e *entry) {
		if e.record == nil || !grant.Later(e.record, r) {
			e.setRecord(r)
			e.refreshed = true
		}
	})
	return c.Sync(ctx, user)
}

// Sync brings user's entry and Redis to the later of their two states, and returns that state.
// It fails for as long as the entry has tokens that Redis should have and has not.
func (c *Cache) Sync(ctx context.Context, user string) (*records.Stored, error) {
	return c.sync(ctx, user, sameTier)
}

// sync is Sync that also puts the entry in the given tier.
func (c *Cache) sync(ctx context.Context, user string, to tier) (*records.Stored, error) {
	began := c.sched.Uptime()
	cached := c.entries.peek(user)
	stored, earlier, err := c.records.WriteIfLater(ctx, user, cached.record, cached.pinned())
	if err == nil && stored.Err != nil {
		c.entries.update(user, sameTier, func(e *entry) {
			// The next request reads the record again, and so does the next Check.
			e.readAt = never
			e.checksum = 0
		})
		if !cached.pinned() {
			return stored, nil
		}
		// The unreadable record may hold a spent token, so the entry must keep its successor.
		err = stored.Err
	}
	if err != nil {
		writeBackFailed := earlier != nil && !cached.record.Empty()
		if cached.pinned() || writeBackFailed {
			c.setUnsaved(user, cached.record, err)
		}
		if writeBackFailed && !cached.pinned() && !earlier.Outdated {
			// Redis has lost writes, whether or not this one has reached it.
			c.lostWrites.Store(true)
		}
		return nil, err
	}

	c.records.Adopt(ctx, stored)
	c.entries.update(user, to, func(e *entry) {
		// If the record has changed meanwhile, Redis has not been offered the new one, and the entry stays pinned.
		if e.record == cached.record && e.pinned() {
			if e.unsaved {
				c.metrics.UnsavedGrants.Dec()
			}
			e.unpin()
		}
		e.observeStored(stored, began)
	})
	if earlier != nil && isWriteBack(cached, earlier) {
		c.recordWriteBack(user, foundLabel(earlier))
	}
	return stored, nil
}

// isWriteBack reports whether writing the cached state over earlier has repaired something that went wrong in Redis.
func isWriteBack(cached entry, earlier *grant.Record) bool {
	// To replace the tokens that a refresh has just sent is an ordinary save.
	ordinarySave := cached.refreshed && !earlier.History.SentAt.IsZero() && !earlier.Outdated
	// Redis forgets a deletion by itself, after records.DeletionTTL.
	expiredDeletion := cached.record.Empty() && earlier.Empty()
	return !ordinarySave && !expiredDeletion
}

// setUnsaved pins user's entry because r could not be written, unless the entry has moved on from r.
func (c *Cache) setUnsaved(user string, r *grant.Record, cause error) {
	c.entries.update(user, sameTier, func(e *entry) {
		if e.record != r || e.unsaved {
			return
		}
		e.unsaved = true
		c.metrics.UnsavedGrants.Inc()
		// A write to the log can block, and must not hold up the next try.
		c.sched.Go(func() {
			c.log.Error("refreshed grant is unsaved; serving from memory and retrying", "user", user, "error", cause)
		})
	})
}

// foundLabel says what a write-back that has replaced earlier has found.
func foundLabel(earlier *grant.Record) string {
	switch {
	case earlier.Outdated:
		return foundOverwritten
	case *earlier == grant.Record{}:
		return foundNothing
	default:
		return foundEarlier
	}
}

// recordWriteBack counts and logs a write-back.
func (c *Cache) recordWriteBack(user, found string) {
	if found != foundOverwritten {
		c.lostWrites.Store(true)
	}
	c.writeBacks.Add(1)
	c.metrics.WriteBacks.WithLabelValues(found).Inc()
	c.log.Warn("later state of a grant written back to Redis", "user", user, "found", found)
}

// TakeWriteBacks returns how many write-backs there have been since its last
// call, and whether one of them, or a first try that failed, shows that Redis has lost writes.
func (c *Cache) TakeWriteBacks() (n int, lostWrites bool) {
	n = int(c.writeBacks.Swap(0))
	lostWrites = c.lostWrites.Swap(false)
	return n, lostWrites
}

// changeLocally applies change to a copy of user's cached record, caches the copy and returns it. It does not
// write to Redis. If the cache does not have base's authorization, it only returns a changed copy of base.
func (c *Cache) changeLocally(user string, base *grant.Record, change func(*grant.Record)) *grant.Record {
	changed := *base
	change(&changed)
	c.entries.update(user, sameTier, func(e *entry) {
		if e.record != nil && e.record.ID == base.ID {
			changed = *e.record
			change(&changed)
			e.setRecord(&changed)
		}
	})
	return &changed
}
