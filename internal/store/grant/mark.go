package grant

import "time"

// recheckFor is how long a marked grant is tried again, in case the mark is wrong.
const recheckFor = 7 * 24 * time.Hour

// Marked reports whether r has been found to need reauthorization.
func (r *Record) Marked() bool { return !r.MarkedAt.IsZero() }

// MarkIfLapsed marks r if it has lapsed, and reports whether that is a change.
func (r *Record) MarkIfLapsed(now time.Time) bool {
	if r.Marked() || !r.Lapsed(now) {
		return false
	}
	r.MarkedAt, r.LastError = now, "the access token expired, and there is no refresh token"
	return true
}

// Reject marks r, or confirms its mark, because Harvest has refused its token.
// inBurst means that other grants have just been marked too.
func (r *Record) Reject(why string, inBurst bool, now time.Time) {
	if r.Unconfirmed = inBurst && !r.Marked(); !r.Marked() {
		r.MarkedAt = now
	}
	r.CheckedAt, r.LastError = now, why
}

// Unmark clears the mark of a token that Harvest has accepted after all.
func (r *Record) Unmark() {
	r.Bookkeeping = Bookkeeping{ID: r.ID, Generation: r.Generation, ForcedAt: r.ForcedAt, AccountsAt: r.AccountsAt}
}

// RecheckAt returns when the wait for a marked record's next try begins, or the
// zero time if there is to be none. The wait is ten sweep intervals, and is put
// off by the mark's age at the last try, so each gap is twice the one before.
func (r *Record) RecheckAt(now time.Time) time.Time {
	end := r.MarkedAt.Add(recheckFor)
	if !r.Marked() || r.Lapsed(now) || now.After(end) {
		return time.Time{}
	}
	checked := latest(r.CheckedAt, r.MarkedAt)
	if Misdated(checked, now) {
		return now
	}
	return checked.Add(min(checked.Sub(r.MarkedAt), end.Sub(checked)))
}

// EventDue reports whether the event of r's mark is to be delivered now.
func (r *Record) EventDue(now time.Time) bool {
	return r.Marked() && !r.Announced && (!r.Unconfirmed || r.RecheckAt(now).IsZero())
}
