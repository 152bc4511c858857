package grant

import (
	"cmp"
	"time"
)

// Later reports whether a is a later state of one user's grant than b, so that
// a pod that holds a should write it over b. Either may be a deletion. When it
// cannot tell it returns false, so that what Redis holds stays.
func Later(a, b *Record) bool {
	editedLater := !a.Provisional && a.History.EditedAt.After(b.History.EditedAt)
	switch {
	case a.Empty() || b.Empty():
		// A user whom Redis has lost has a zero EditedAt, so any stored state is later.
		return editedLater
	case a.SameTokens(b.Tokens):
		return editedLater && !a.Outdated && !b.Outdated
	case a.Outdated, b.History.supersedes(a.Tokens):
		return false
	case b.Outdated && a.ID != b.History.ID && !editedLater:
		// b's history knows of a later authorization than a's.
		return false
	case a.History.isReplaced(b.Tokens):
		// b's tokens were put again after a had replaced them. They stay only if a was deleted first.
		return !a.History.EditedAt.Before(b.History.DeletedAt)
	case a.History.supersedes(b.Tokens):
		return true
	case a.ID == b.ID:
		// The digests do not reach that far back. An older pod drops the generation,
		// and a wrong clock spoils the time, so the two must agree.
		return a.Generation > b.Generation && a.RefreshedAt.After(b.RefreshedAt)
	default:
		return editedLater
	}
}

// CompareWithHistory compares r with a stored state whose record cannot be read, by that state's history alone.
// The result is positive if r is the later one, zero if both have the same tokens, and otherwise negative.
func (r *Record) CompareWithHistory(stored Raw) int {
	// A damaged history counts as later than any state.
	h := stored.decodeHistory(r.History.EditedAt.Add(time.Nanosecond))
	sameTokens := r.History.Access == h.Access && r.History.Refresh == h.Refresh
	switch {
	case r.Outdated, r.Provisional && !sameTokens:
		return -1
	case sameTokens && !r.Empty():
		return 0
	case r.History.Retired.has(h.Refresh), r.History.Retired.has(h.Access):
		// Those tokens are spent, however recently they were put.
		return 1
	case r.History.ID == h.ID && !r.Empty():
		return cmp.Or(cmp.Compare(r.History.Generation, h.Generation), -1)
	default:
		return cmp.Or(r.History.EditedAt.Compare(h.EditedAt), -1)
	}
}

// OverUnreadable returns r as it is to be written over such a state.
func (r Record) OverUnreadable(stored Raw) Record {
	h := stored.decodeHistory(time.Time{})
	if h.Refresh == r.History.Refresh {
		// A pod that can read the record may have sent this token.
		r.History.SentAt = h.SentAt
	}
	return r
}

// MergedOver returns r as it is to be written over earlier. If both are of the same authorization,
// it keeps an account or a login that earlier has and r lacks, and an account that was put later than r's.
func (r Record) MergedOver(earlier *Record) Record {
	if r.Empty() || earlier.Empty() {
		return r
	}
	related := r.ID == earlier.ID || r.History.supersedes(earlier.Tokens)
	if related && !r.History.isReplaced(earlier.Tokens) {
		r.mergeAccountAndLogin(earlier)
	}
	r.History.EditedAt = latest(r.History.EditedAt, earlier.History.EditedAt)
	return r
}

func (r *Record) mergeAccountAndLogin(other *Record) {
	otherEditedLater := other.History.EditedAt.After(r.History.EditedAt)
	if other.Account != "" && (r.Account == "" || otherEditedLater) {
		if r.Account != "" && r.Account != other.Account {
			// The login names the account's company, so it goes with the account.
			r.Login = other.Login
		}
		r.Account = other.Account
	}
	if r.Account == other.Account && other.Login.Known() && !r.Login.Known() {
		r.Login = other.Login
	}
}

// RestoredOver returns r as it is to be written over a deletion that came after it.
func (r Record) RestoredOver(deletion *Record, now time.Time) Record {
	r.History.EditedAt = deletion.History.nextEditTime(now)
	r.History.DeletedAt = deletion.History.EditedAt
	return r
}

// AfterPut returns the state after t is put in r's place, under id if t is a new
// authorization. If t has since been refreshed, r's own tokens are kept, and only
// t's account is taken. t's login is ignored: pass it to SetLogin.
func (r Record) AfterPut(t Tokens, id string, now time.Time) (_ Record, kept bool) {
	put := Record{Tokens: t, Bookkeeping: Bookkeeping{ID: id}}
	put = put.reconciled(r.History, true, now)
	if !put.Outdated {
		put.Login = r.loginAfter(&put)
		return put, false
	}
	changesAccount := t.Account != "" && t.Account != r.Account
	if changesAccount && !r.History.isReplaced(t) {
		r.Account = t.Account
		r.Login = r.Login.cleared()
		r.History.EditedAt = r.History.nextEditTime(now)
	}
	return r, true
}

// MayHaveSuccessor reports whether some pod may hold the successor of r's refresh
// token. To send that token again could revoke the successor too.
func (r *Record) MayHaveSuccessor() bool {
	if !r.History.SentAt.IsZero() {
		// The token was sent, and the outcome is not stored yet.
		return true
	}
	spent := r.Outdated && digestOf(r.Refresh) != r.History.Refresh
	// If a spent token has been sent again already, one more call risks nothing.
	sentAgain := r.NeedsReauth() || r.OutcomeUnknown
	return spent && !sentAgain
}
