package tokenstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/username"
)

var errBadCursor = problem.New(problem.BadRequest, "That cursor did not come from a list. Start again without one.")

// A State says how a grant is doing.
type State string

// The states of a grant.
const (
	Active               = State(grant.Active)
	RefreshFailing       = State(grant.RefreshFailing)
	NeedsReauthorization = State(grant.NeedsReauthorization)
	// Unreadable appears only in a list, which must not hide such a record.
	Unreadable State = "unreadable"
)

// A Status is all that may be shown of a grant. What is not known is null in its JSON.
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

func (s *Store) status(user string, r *grant.Record) Status {
	toTheSecond := func(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }
	return Status{
		User: user, State: State(r.State(s.parts.Records.Now())),
		ExpiresAt: unlessZero(toTheSecond(r.ExpiresAt)), AccountID: unlessZero(r.Account),
		LastRefresh: unlessZero(toTheSecond(r.RefreshedAt)), LastError: unlessZero(r.LastError),
		Name: unlessZero(r.Login.Name), Email: unlessZero(r.Login.Email), Company: unlessZero(r.Login.Company),
	}
}

func unlessZero[T comparable](value T) *T {
	if value == *new(T) {
		return nil
	}
	return &value
}

// Status returns the status of user's grant, as Redis has it.
func (s *Store) Status(ctx context.Context, user string) (Status, error) {
	if !username.Valid(user) {
		return Status{}, username.ErrInvalid
	}
	cur, err := s.parts.Records.Read(ctx, user)
	if err != nil {
		return Status{}, err
	}
	r, err := cur.Found()
	if err != nil {
		return Status{}, err
	}
	return s.status(user, r), nil
}

// List returns a page of grants, and the cursor of the next page or "" after the
// last. The first page's cursor is "". Only a page is sorted, and a grant may
// show twice if many are deleted during the walk.
func (s *Store) List(ctx context.Context, cursor string) (page []Status, next string, err error) {
	var at records.Position
	if _, err := fmt.Sscanf(cmp.Or(cursor, "0-0"), "%d-%d\n", &at.Primary, &at.Cursor); err != nil || at.Primary < 0 {
		return nil, "", errBadCursor
	}
	// In a Redis that is mostly other keys, a step may find nothing.
	const enough, mostSteps = 100, 100
	for range mostSteps {
		var step []*records.Stored
		if step, at, err = s.parts.Records.Scan(ctx, at); err != nil {
			return nil, "", err
		}
		for _, f := range step {
			if f.Err == nil {
				page = append(page, s.status(f.User, &f.Record))
			} else {
				page = append(page, Status{User: f.User, State: Unreadable, LastError: new(f.Err.Error())})
			}
		}
		if len(page) >= enough || at == (records.Position{}) {
			break
		}
	}
	if at != (records.Position{}) {
		next = fmt.Sprintf("%d-%d", at.Primary, at.Cursor)
	}
	slices.SortFunc(page, func(a, b Status) int { return cmp.Compare(a.User, b.User) })
	return page, next, nil
}
