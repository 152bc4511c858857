package tokenstore

import (
	"cmp"
	"context"
	"slices"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

const (
	// minPageSize is how many grants List gathers before it ends a page.
	minPageSize = 100
	// maxScansPerPage bounds the work for one page. In a Redis that is mostly other keys, a scan may find nothing.
	maxScansPerPage = 100
)

// A State says how a grant is doing.
type State string

// The states of a grant.
const (
	// Active means that nothing is known to be wrong.
	Active = State(grant.Active)
	// RefreshFailing means that the last refresh failed, and will be tried again.
	RefreshFailing = State(grant.RefreshFailing)
	// NeedsReauthorization means that the tokens cannot be renewed, so the user must authorize again.
	NeedsReauthorization = State(grant.NeedsReauthorization)
	// Unreadable means that the record cannot be decrypted or parsed. It appears only in a list,
	// which must not hide such a record.
	Unreadable State = "unreadable"
)

// A Status is all that may be shown of a grant. What is not known is nil, and null in its JSON.
type Status struct {
	User        string     `json:"user"`
	State       State      `json:"state"`
	ExpiresAt   *time.Time `json:"expires_at"`
	AccountID   *string    `json:"account_id"`
	LastRefresh *time.Time `json:"last_refresh"`
	LastError   *string    `json:"last_error"`
	// Name, Email and Company are those of the grant's Login.
	Name    *string `json:"name"`
	Email   *string `json:"email"`
	Company *string `json:"company"`
}

func (s *Store) statusOf(user string, r *grant.Record) Status {
	toTheSecond := func(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }
	return Status{
		User:        user,
		State:       State(r.State(s.parts.Records.Now())),
		ExpiresAt:   nilIfZero(toTheSecond(r.ExpiresAt)),
		AccountID:   nilIfZero(r.Account),
		LastRefresh: nilIfZero(toTheSecond(r.RefreshedAt)),
		LastError:   nilIfZero(r.LastError),
		Name:        nilIfZero(r.Login.Name),
		Email:       nilIfZero(r.Login.Email),
		Company:     nilIfZero(r.Login.Company),
	}
}

func nilIfZero[T comparable](value T) *T {
	var zero T
	if value == zero {
		return nil
	}
	return &value
}

// Status returns the status of user's grant, as Redis has it.
func (s *Store) Status(ctx context.Context, user string) (Status, error) {
	if !naming.ValidUser(user) {
		return Status{}, naming.ErrInvalidUser
	}
	stored, err := s.parts.Records.Read(ctx, user)
	if err != nil {
		return Status{}, err
	}
	r, err := stored.Found()
	if err != nil {
		return Status{}, err
	}
	return s.statusOf(user, r), nil
}

// List returns a page of grants, and the cursor of the next page or "" after the last.
// The first page's cursor is "". A page may be empty before the last. Each page is sorted on its own.
//
// The pages together have every grant that exists from the first call to the last. A grant may show
// twice, because the list starts again by itself if Redis restarts or fails over between the calls.
// If that keeps happening, or Redis loses its data, List fails, and must be started again with no cursor.
func (s *Store) List(ctx context.Context, cursor string) (page []Status, next string, err error) {
	at, err := parseCursor(cursor)
	if err != nil {
		return nil, "", err
	}
	for range maxScansPerPage {
		var found []*records.Stored
		found, at, err = s.parts.Records.Scan(ctx, at)
		if err != nil {
			return nil, "", err
		}
		for _, stored := range found {
			if stored.Err != nil {
				page = append(page, Status{User: stored.User, State: Unreadable, LastError: new(stored.Err.Error())})
				continue
			}
			page = append(page, s.statusOf(stored.User, &stored.Record))
		}
		if len(page) >= minPageSize || at == (records.Position{}) {
			break
		}
	}
	slices.SortFunc(page, func(a, b Status) int { return cmp.Compare(a.User, b.User) })
	return page, formatCursor(at), nil
}
