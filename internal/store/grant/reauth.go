package grant

import "time"

// recheckFor is how long a grant that needs reauthorization is still tried, in case Harvest rejected it by mistake.
const recheckFor = 7 * 24 * time.Hour

// NeedsReauth reports whether r has been found to need reauthorization.
func (r *Record) NeedsReauth() bool { return !r.NeedsReauthAt.IsZero() }

// RequireReauthIfLapsed records that r needs reauthorization if it has lapsed, and reports whether that is a change.
func (r *Record) RequireReauthIfLapsed(now time.Time) bool {
	if r.NeedsReauth() || !r.Lapsed(now) {
		return false
	}
	r.NeedsReauthAt = now
	r.LastError = "the access token expired, and there is no refresh token"
	return true
}

// Reject records that Harvest has refused r's token, so that r needs reauthorization.
// inBurst means that other grants have just been rejected too, which may be Harvest's
// own fault. A first rejection in a burst is therefore Unconfirmed until a second one.
func (r *Record) Reject(reason string, inBurst bool, now time.Time) {
	first := !r.NeedsReauth()
	if first {
		r.NeedsReauthAt = now
	}
	r.Unconfirmed = first && inBurst
	r.CheckedAt = now
	r.LastError = reason
}

// ClearNeedsReauth makes r active again, because Harvest has accepted its token after all.
func (r *Record) ClearNeedsReauth() { r.resetBookkeeping() }

// RecheckAt returns when the wait begins for the next try of a grant that needs reauthorization, or
// the zero time if there is to be none. The wait is ten sweep intervals. It is put off by the time
// between the first rejection and the last try, so each gap is twice the one before.
func (r *Record) RecheckAt(now time.Time) time.Time {
	end := r.NeedsReauthAt.Add(recheckFor)
	if !r.NeedsReauth() || r.Lapsed(now) || now.After(end) {
		return time.Time{}
	}
	checked := latest(r.CheckedAt, r.NeedsReauthAt)
	if InFuture(checked, now) {
		return now
	}
	delay := min(checked.Sub(r.NeedsReauthAt), end.Sub(checked))
	return checked.Add(delay)
}

// EventDue reports whether the event that says that r needs reauthorization is to be delivered now.
func (r *Record) EventDue(now time.Time) bool {
	if !r.NeedsReauth() || r.EventDone {
		return false
	}
	// An unconfirmed rejection waits for its second try, unless there is to be none.
	return !r.Unconfirmed || r.RecheckAt(now).IsZero()
}
