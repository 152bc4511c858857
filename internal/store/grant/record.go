package grant

import "time"

// A State says how a grant is doing.
type State string

// The states of a grant.
const (
	Active               State = "active"
	RefreshFailing       State = "refresh_failing"
	NeedsReauthorization State = "needs_reauthorization"
)

// A Record is a grant with the proxy's bookkeeping. Records are shared between
// goroutines, so a change is made to a copy.
type Record struct {
	Tokens
	Bookkeeping
}

// Bookkeeping is what the pods tell each other about a grant. It is stored as it stands.
type Bookkeeping struct {
	// ID names the authorization, and stays the same through its refreshes.
	ID          string    `json:"id"`
	RefreshedAt time.Time `json:"refreshed_at,omitzero"`
	// ForcedAt is when a 401 last forced a refresh.
	ForcedAt time.Time `json:"forced_at,omitzero"`
	// Failures counts the failed refreshes in a row, and RetryAt ends their cool-down.
	Failures  int       `json:"failures,omitempty"`
	RetryAt   time.Time `json:"retry_at,omitzero"`
	LastError string    `json:"last_error,omitempty"`
	// MarkedAt is when the grant was found to need reauthorization.
	MarkedAt time.Time `json:"marked_at,omitzero"`
	// Announced means that the mark's event has been delivered, or given up.
	Announced bool `json:"announced,omitempty"`
	// AccountsAt is when Harvest's account list was last read.
	AccountsAt time.Time `json:"accounts_at,omitzero"`
}

// Usable reports whether the access token is worth sending.
func (r *Record) Usable(now time.Time) bool {
	return !r.Access.Empty() && (r.ExpiresAt.IsZero() || now.Before(r.ExpiresAt))
}

func (r *Record) Marked() bool { return !r.MarkedAt.IsZero() }

func (r *Record) Refreshable() bool { return !r.Refresh.Empty() && !r.Marked() }

// Lapsed reports whether the access token has run out with nothing to renew it.
func (r *Record) Lapsed(now time.Time) bool { return r.Refresh.Empty() && !r.Usable(now) }

func (r *Record) State(now time.Time) State {
	switch {
	case r.Marked() || r.Lapsed(now):
		return NeedsReauthorization
	case r.Failures > 0:
		return RefreshFailing
	default:
		return Active
	}
}

// RefreshAt returns when a refreshable record should next be refreshed. The
// zero time means at first sight.
func (r *Record) RefreshAt(ahead time.Duration) time.Time {
	switch {
	case r.Failures > 0:
		return r.RetryAt
	case r.Access.Empty() || r.ExpiresAt.IsZero():
		return time.Time{}
	case !r.IssuedAt.IsZero():
		ahead = min(ahead, max(0, r.ExpiresAt.Sub(r.IssuedAt)/2))
	}
	return r.ExpiresAt.Add(-ahead)
}

// Due reports whether it is time to refresh r.
func (r *Record) Due(now time.Time, ahead time.Duration) bool {
	return r.Refreshable() && !now.Before(r.RefreshAt(ahead))
}

// MarkIfLapsed marks r if it has lapsed, and reports whether that is a change.
func (r *Record) MarkIfLapsed(now time.Time) bool {
	if r.Marked() || !r.Lapsed(now) {
		return false
	}
	r.MarkedAt, r.LastError = now, "the access token expired, and there is no refresh token"
	return true
}

// LearnAccounts notes the accounts that Harvest has listed for r.
func (r *Record) LearnAccounts(ids []string, now time.Time) {
	r.AccountsAt = now
	if len(ids) == 1 && accountPattern.MatchString(ids[0]) {
		r.Account = ids[0]
	}
}
