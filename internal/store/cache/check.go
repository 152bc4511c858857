package cache

import (
	"cmp"
	"context"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// Check is Sync for those of the users who are cached. It takes one round trip if Redis is behind on none, and a few
// otherwise. After a failure it goes on with the other users, and returns the first error of each kind.
// afterLoss says that Redis is known to have lost writes.
func (c *Cache) Check(ctx context.Context, users []string, afterLoss bool) (readErr, writeErr error) {
	began := c.sched.Uptime()
	cachedUsers, checksums := c.checksums(users)
	if len(cachedUsers) == 0 {
		return nil, nil
	}
	changed, readErr := c.records.ReadChanged(ctx, cachedUsers, checksums)

	// The write-backs run concurrently, so that records.Batched joins their round trips.
	var writing sched.WaitGroup
	errs := make([]error, len(changed))
	for i, stored := range changed {
		cached := c.entries.peek(stored.User)
		switch {
		case cached.record == nil:
			// The entry was dropped during the read.
		case records.Unavailable(stored.Err):
			// This user's shard is down, and ReadChanged has reported that.
		case stored.Err != nil:
			writing.Go(c.sched, func() { errs[i] = c.checkUnreadable(ctx, stored, cached, afterLoss) })
		case cached.pinned(), stored.Provisional, grant.Later(cached.record, &stored.Record):
			writing.Go(c.sched, func() { _, errs[i] = c.Sync(ctx, stored.User) })
		default:
			c.entries.update(stored.User, sameTier, func(e *entry) { e.observeStored(stored, began) })
		}
	}
	writing.Wait(context.WithoutCancel(ctx), c.sched)
	return readErr, cmp.Or(errs...)
}

// checksums returns those of the users who are cached, and for each the checksum that Redis's value has if it is unchanged.
func (c *Cache) checksums(users []string) (cachedUsers []string, checksums []records.Checksum) {
	for _, user := range users {
		cached := c.entries.peek(user)
		if cached.record == nil {
			continue
		}
		checksum := cached.checksum
		if cached.pinned() {
			// Zero matches no value, so a pinned entry is always synced.
			checksum = 0
		}
		cachedUsers = append(cachedUsers, user)
		checksums = append(checksums, checksum)
	}
	return cachedUsers, checksums
}

// checkUnreadable deals with a record that this pod cannot read, by the history beside it, which is never encrypted.
//
// Such a record may have a key that has yet to reach this pod, and must then be left alone. But one that comes
// back when Redis loses writes has a key from the past. So it depends on the tokens that the history names:
//
//	earlier than the cached ones  the cached state replaces the record
//	the same                      it does so only after a loss
//	later                         the record is left alone
func (c *Cache) checkUnreadable(ctx context.Context, stored *records.Stored, cached entry, afterLoss bool) error {
	order := cached.record.CompareWithHistory(stored.Raw)
	// A history that is behind a state that Redis once had shows a loss by itself.
	showsLoss := order > 0 && !cached.pinned()
	fromThePast := showsLoss || afterLoss && order >= 0 && grant.NeedsKey(stored.Err)
	// A Redis key of the wrong type has no value that a compare-and-set could name.
	replaceable := !stored.Raw.Record.Empty()

	var writeErr error
	if fromThePast && replaceable {
		var replaced bool
		replaced, writeErr = c.records.ReplaceUnreadable(ctx, stored, cached.record)
		if replaced {
			c.recordWriteBack(stored.User, foundEarlier)
			_, err := c.Sync(ctx, stored.User)
			return err
		}
	}

	c.entries.update(stored.User, sameTier, func(e *entry) {
		if e.record == cached.record {
			e.checksum = 0
			e.onlyReadableCopy = order >= 0 && !e.record.Empty()
		}
	})
	if cached.pinned() {
		c.setUnsaved(stored.User, cached.record, stored.Err)
		return stored.Err
	}
	return writeErr
}

// OnlyReadableCopies returns, in order, the users whose latest tokens this pod holds,
// and whose records it could not read at the last Check.
func (c *Cache) OnlyReadableCopies() []string {
	return c.entries.usersWhere(func(e *entry) bool { return e.onlyReadableCopy })
}

// AddDeletions caches the deletion of each of the users who is deleted and not cached. So the pod can write a
// deletion back although it has never held that grant. It takes one round trip, or none if all are cached.
func (c *Cache) AddDeletions(ctx context.Context, users []string) error {
	var unknown []string
	for _, user := range users {
		if c.Record(user) == nil {
			unknown = append(unknown, user)
		}
	}
	if len(unknown) == 0 {
		return nil
	}
	all, err := c.records.ReadAll(ctx, unknown...)
	for _, stored := range all {
		if stored.Err == nil && stored.Empty() && stored.History.Deleted {
			c.Add(stored.User, new(stored.Record))
		}
	}
	return err
}
