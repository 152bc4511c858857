package records

import (
	"context"
	"slices"

	"harvest-proxy/internal/username"
)

// Scan takes one step through the records. One that cannot be read has its Err set.
func (rs *Records) Scan(ctx context.Context, at Position) (page []*Stored, next Position, err error) {
	users, next, err := rs.DB.Scan(ctx, at)
	if err != nil {
		return nil, at, err
	}
	page, err = rs.ReadAll(ctx, slices.DeleteFunc(users, func(user string) bool { return !username.Valid(user) })...)
	return slices.DeleteFunc(page, func(s *Stored) bool { return s.Err == nil && s.Empty() }), next, err
}

// EachPage visits every record, holding only a page of them at a time.
func (rs *Records) EachPage(ctx context.Context, visit func([]*Stored) error) error {
	var at Position
	for {
		page, next, err := rs.Scan(ctx, at)
		if err == nil {
			err = visit(page)
		}
		if at = next; err != nil || at == (Position{}) {
			return err
		}
	}
}
