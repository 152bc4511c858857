package cache

import (
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// never is an uptime so long ago that every TTL has passed since.
const never = -sched.Forever

// An entry is the latest state of a user's grant that this pod knows. Its times are uptimes.
type entry struct {
	// record is nil if the user is not cached.
	record *grant.Record
	// checksum is that of the stored value that record was read from, or zero if that is not known.
	checksum records.Checksum
	// readAt is when Redis was last known to hold the record. The TTL counts from it.
	readAt time.Duration
	// readFailed means that the last try to read the record failed.
	readFailed bool
	// backOffUntil is when requests may start background refreshes again.
	backOffUntil time.Duration
	// refreshed means that the record is the outcome of a refresh, and has not been saved yet.
	refreshed bool
	// unsaved means that a try to write the record to Redis has failed.
	unsaved bool
	// onlyReadableCopy means that this pod cannot read Redis's record, which has no later tokens than the entry.
	onlyReadableCopy bool
}

// pinned reports whether the entry may be the only copy of a token.
func (e *entry) pinned() bool { return e.refreshed || e.unsaved }

// deleted reports whether the entry is a deletion.
func (e *entry) deleted() bool { return e.record != nil && e.record.Empty() }

// unpin records that Redis has the entry's state or a later one. The next observation is accepted, however old it is.
func (e *entry) unpin() {
	e.refreshed = false
	e.unsaved = false
	e.readAt = never
}

func (e *entry) setRecord(r *grant.Record) {
	e.record = r
	e.checksum = 0
	e.onlyReadableCopy = false
}

// observe takes r, which Redis held at the uptime readAt, unless the entry knows better.
func (e *entry) observe(r *grant.Record, readAt time.Duration) {
	if !e.accepts(r, readAt) {
		return
	}
	if r.Empty() && !r.History.Deleted {
		// Redis knows nothing of this user, so there is nothing to cache.
		r = nil
	}
	e.setRecord(r)
	e.readAt = max(readAt, e.readAt)
	e.readFailed = false
}

// accepts reports whether r, which Redis held at the uptime readAt, should replace the entry's record.
func (e *entry) accepts(r *grant.Record, readAt time.Duration) bool {
	switch {
	case e.pinned():
		return false
	case e.record == nil:
		return !r.Empty()
	case grant.Later(r, e.record):
		return true
	default:
		// Reads can finish out of order. If neither state is the later one, the read that began last wins.
		return readAt >= e.readAt && !grant.Later(e.record, r)
	}
}

// observeStored is observe for a state that has just been read or written, whose checksum is therefore known.
func (e *entry) observeStored(stored *records.Stored, readAt time.Duration) {
	r := new(stored.Record)
	e.observe(r, readAt)
	// A provisional record gets no checksum, so that Cache.Check comes back to it and stores its history.
	if e.record == r && !r.Provisional {
		e.checksum = stored.Checksum()
	}
}
