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

// A Record is one state of a user's grant. With no tokens it is a deletion, or
// else stands for a user of whom Redis knows nothing. Records are shared between
// goroutines, so a change is made to a copy.
type Record struct {
	Tokens
	Bookkeeping
	History History
	// Provisional means that History was worked out on reading, and is not stored yet.
	Provisional bool
	// Outdated means that History knows of later tokens than these.
	Outdated bool
}

// Bookkeeping is the state of a grant's refreshes, which pods share by storing it in
// the record. Pods of an earlier release drop the fields that they do not know.
type Bookkeeping struct {
	// ID names the authorization, and stays the same through its refreshes.
	ID string `json:"id"`
	// Generation is that of these tokens in the history.
	Generation  int       `json:"generation,omitempty"`
	RefreshedAt time.Time `json:"refreshed_at,omitzero"`
	// ForcedAt is when a 401 last forced a refresh, or a check of a token that has none.
	ForcedAt time.Time `json:"forced_at,omitzero"`
	// Failures counts the failed refreshes in a row, and RetryAt ends their cool-down.
	Failures  int       `json:"failures,omitempty"`
	RetryAt   time.Time `json:"retry_at,omitzero"`
	LastError string    `json:"last_error,omitempty"`
	// OutcomeUnknown means that a call may have used the refresh token up, so another risks nothing more.
	OutcomeUnknown bool `json:"in_doubt,omitempty"`
	// NeedsReauthAt is when the grant was found to need reauthorization.
	NeedsReauthAt time.Time `json:"marked_at,omitzero"`
	// CheckedAt is when a grant that needs reauthorization was last tried.
	CheckedAt time.Time `json:"checked_at,omitzero"`
	// Unconfirmed means that the grant was rejected in a burst of rejections, so its event waits for a second try.
	Unconfirmed bool `json:"unconfirmed,omitempty"`
	// EventDone means that the event about the need for reauthorization has been delivered, or given up.
	EventDone bool `json:"announced,omitempty"`
	// AccountsReadAt is when Harvest's account list was last read.
	AccountsReadAt time.Time `json:"accounts_at,omitzero"`
}

// resetBookkeeping forgets r's failures, and keeps what stays true through them.
func (r *Record) resetBookkeeping() {
	r.Bookkeeping = Bookkeeping{ID: r.ID, Generation: r.Generation, ForcedAt: r.ForcedAt, AccountsReadAt: r.AccountsReadAt}
}

// longestCoolDown is the longest cool-down that any release sets, apart from a pause that the circuit breaker
// enforces by itself. A RetryAt that is further off comes from a wrong clock.
const longestCoolDown = 375 * time.Second

// InFuture reports whether the time of a past event lies in the future, so that
// a wrong clock must have written it. Such a time must not delay anything.
func InFuture(at, now time.Time) bool { return at.Sub(now) > 10*time.Second }

// Within reports whether at is less than d ago.
func Within(d time.Duration, at, now time.Time) bool { return now.Sub(at) < d && !InFuture(at, now) }

// Usable reports whether the access token is worth sending.
func (r *Record) Usable(now time.Time) bool {
	return !r.Access.Empty() && (r.ExpiresAt.IsZero() || now.Before(r.ExpiresAt))
}

// Refreshable reports whether r is refreshed as it falls due.
func (r *Record) Refreshable() bool { return !r.Refresh.Empty() && !r.NeedsReauth() }

// Lapsed reports whether the access token has run out with nothing to renew it.
func (r *Record) Lapsed(now time.Time) bool { return r.Refresh.Empty() && !r.Usable(now) }

// State returns how the grant is doing.
func (r *Record) State(now time.Time) State {
	switch {
	case r.NeedsReauth() || r.Lapsed(now):
		return NeedsReauthorization
	case r.Failures > 0:
		return RefreshFailing
	default:
		return Active
	}
}

// RefreshAt returns when a refreshable record should next be refreshed. The
// zero time means at once.
func (r *Record) RefreshAt(now time.Time, ahead time.Duration) time.Time {
	switch {
	case r.Failures > 0 && InFuture(r.RetryAt.Add(-longestCoolDown), now):
		return time.Time{}
	case r.Failures > 0:
		return r.RetryAt
	case r.Access.Empty() || r.ExpiresAt.IsZero():
		return time.Time{}
	case !r.IssuedAt.IsZero() && !InFuture(r.IssuedAt, now):
		// A short-lived token is used for at least half of its lifetime.
		ahead = min(ahead, max(0, r.ExpiresAt.Sub(r.IssuedAt)/2))
	}
	return r.ExpiresAt.Add(-ahead)
}

// Due reports whether it is time to refresh r.
func (r *Record) Due(now time.Time, ahead time.Duration) bool {
	return r.Refreshable() && !now.Before(r.RefreshAt(now, ahead))
}

// SetAccounts records the accounts that Harvest has listed for r. If there is only one, it becomes r's account.
func (r *Record) SetAccounts(ids []string, now time.Time) {
	r.AccountsReadAt = now
	if len(ids) == 1 && accountPattern.MatchString(ids[0]) {
		r.Account = ids[0]
	}
}
