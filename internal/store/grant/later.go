package grant

import "time"

// Later reports whether a is a later state of one user's grant than b, so that
// a pod that holds a should write it over b. Either may be a deletion. When in
// doubt it says no, and what Redis holds stands.
func Later(a, b *Record) bool {
	givenLater := !a.Provisional && a.History.GivenAt.After(b.History.GivenAt)
	switch {
	case a.Empty() || b.Empty():
		// What Redis has lost has no time at all.
		return givenLater
	case a.Same(b.Tokens):
		return givenLater && !a.Outdated && !b.Outdated
	case a.Outdated, b.History.outdates(a.Tokens):
		return false
	case b.Outdated && a.ID != b.History.ID && !givenLater:
		// b's history knows of a later authorization than a's.
		return false
	case a.History.former(b.Tokens):
		// b's tokens were given again after a had replaced them, and stand only if a was deleted first.
		return !a.History.GivenAt.Before(b.History.DeletedAt)
	case a.History.outdates(b.Tokens):
		return true
	case a.ID == b.ID:
		// The digests do not reach that far back. An older pod drops the count, and
		// a wrong clock spoils the time, so the two must agree.
		return a.Generation > b.Generation && a.RefreshedAt.After(b.RefreshedAt)
	default:
		return givenLater
	}
}

// Over returns r as it is to be written over earlier, whose news it keeps.
func (r Record) Over(earlier *Record) Record {
	if r.Empty() || earlier.Empty() {
		return r
	}
	sameAuthorization := !r.History.former(earlier.Tokens) && (r.ID == earlier.ID || r.History.outdates(earlier.Tokens))
	if sameAuthorization && earlier.Account != "" && (r.Account == "" || earlier.History.GivenAt.After(r.History.GivenAt)) {
		if r.Account != earlier.Account && r.Account != "" {
			r.Login = earlier.Login
		}
		r.Account = earlier.Account
	}
	if sameAuthorization && r.Account == earlier.Account && earlier.Login.Known() && !r.Login.Known() {
		r.Login = earlier.Login
	}
	r.History.GivenAt = latest(r.History.GivenAt, earlier.History.GivenAt)
	return r
}

// Revived returns r as it is to be written over gone, a deletion that came after it.
func (r Record) Revived(gone *Record, now time.Time) Record {
	r.History.GivenAt, r.History.DeletedAt = gone.History.next(now), gone.History.GivenAt
	return r
}

// Given returns the state after t is stored in r's place, under id if t is a new
// authorization. If t has since been refreshed, r's own tokens are kept.
// t's login is left for LearnLogin.
func (r Record) Given(t Tokens, id string, now time.Time) (_ Record, kept bool) {
	given := Record{Tokens: t, Bookkeeping: Bookkeeping{ID: id}}.withHistory(r.History, true, now)
	if !given.Outdated {
		given.Login = r.loginAfter(&given)
		return given, false
	}
	if t.Account != "" && t.Account != r.Account && !r.History.former(t) {
		r.Account, r.Login, r.History.GivenAt = t.Account, r.Login.forgotten(), r.History.next(now)
	}
	return r, true
}

// Contested reports whether some pod may hold the successor of r's refresh
// token. To send that token again could revoke the successor too.
func (r *Record) Contested() bool {
	sentSince := r.Marked() || r.InDoubt
	return !r.History.SentAt.IsZero() || r.Outdated && digestOf(r.Refresh) != r.History.Refresh && !sentSince
}
