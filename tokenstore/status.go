package tokenstore

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"time"

	"harvest-proxy/internal/username"
)

// A Status is all that may be shown of a grant. What is not known is null in its JSON.
type Status struct {
	User        string     `json:"user"`
	State       State      `json:"state"`
	ExpiresAt   *time.Time `json:"expires_at"`
	AccountID   *string    `json:"account_id"`
	LastRefresh *time.Time `json:"last_refresh"`
	LastError   *string    `json:"last_error"`
}

func (r *record) status(user string) Status {
	toTheSecond := func(t time.Time) time.Time { return t.UTC().Truncate(time.Second) }
	return Status{
		User: user, State: r.state(time.Now()),
		ExpiresAt: unlessZero(toTheSecond(r.expiresAt)), AccountID: unlessZero(r.account),
		LastRefresh: unlessZero(toTheSecond(r.RefreshedAt)), LastError: unlessZero(r.LastError),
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
	cur, err := s.read(ctx, user)
	if err != nil {
		return Status{}, err
	}
	return cur.status(user), nil
}

// List returns a page of grants, and the cursor of the next page or "" after the
// last. The first page's cursor is "". Only a page is sorted, and a grant may
// show twice if many are deleted during the walk.
func (s *Store) List(ctx context.Context, cursor string) (page []Status, next string, err error) {
	var at position
	if _, err := fmt.Sscanf(cmp.Or(cursor, "0-0"), "%d-%d\n", &at.primary, &at.cursor); err != nil || at.primary < 0 {
		return nil, "", errBadCursor
	}
	// In a Redis that is mostly other keys, a step may find nothing.
	const enough, mostSteps = 100, 100
	for range mostSteps {
		var step []found
		if step, at, err = s.scan(ctx, at); err != nil {
			return nil, "", err
		}
		for _, f := range step {
			if f.err == nil {
				page = append(page, f.status(f.user))
			} else {
				page = append(page, Status{User: f.user, State: Unreadable, LastError: new(f.err.Error())})
			}
		}
		if len(page) >= enough || at == (position{}) {
			break
		}
	}
	if at != (position{}) {
		next = fmt.Sprintf("%d-%d", at.primary, at.cursor)
	}
	slices.SortFunc(page, func(a, b Status) int { return cmp.Compare(a.User, b.User) })
	return page, next, nil
}
