package tokenstore

import "time"

// A State says how a grant is doing.
type State string

// The states of a grant.
const (
	Active               State = "active"
	RefreshFailing       State = "refresh_failing"
	NeedsReauthorization State = "needs_reauthorization"
	// Unreadable appears only in a list, which must not hide such a record.
	Unreadable State = "unreadable"
)

// A record is a grant with the proxy's bookkeeping. Records are shared between
// goroutines, so a change is made to a copy.
type record struct {
	Grant
	bookkeeping
}

// bookkeeping is what the pods tell each other about a grant. It is stored as it stands.
type bookkeeping struct {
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

// usable reports whether the access token is worth sending.
func (r *record) usable(now time.Time) bool {
	return !r.access.Empty() && (r.expiresAt.IsZero() || now.Before(r.expiresAt))
}

func (r *record) marked() bool { return !r.MarkedAt.IsZero() }

func (r *record) refreshable() bool { return !r.refresh.Empty() && !r.marked() }

// lapsed reports whether the access token has run out with nothing to renew it.
func (r *record) lapsed(now time.Time) bool { return r.refresh.Empty() && !r.usable(now) }

func (r *record) state(now time.Time) State {
	switch {
	case r.marked() || r.lapsed(now):
		return NeedsReauthorization
	case r.Failures > 0:
		return RefreshFailing
	default:
		return Active
	}
}

// refreshAt returns when a refreshable record should next be refreshed. The
// zero time means at first sight.
func (r *record) refreshAt(ahead time.Duration) time.Time {
	switch {
	case r.Failures > 0:
		return r.RetryAt
	case r.access.Empty() || r.expiresAt.IsZero():
		return time.Time{}
	case !r.issuedAt.IsZero():
		ahead = min(ahead, max(0, r.expiresAt.Sub(r.issuedAt)/2))
	}
	return r.expiresAt.Add(-ahead)
}

func (s *Store) due(r *record, now time.Time) bool {
	return r.refreshable() && !now.Before(r.refreshAt(s.cfg.RefreshAhead))
}
