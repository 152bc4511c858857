package records

import (
	"context"
	"slices"

	"harvest-proxy/internal/base/naming"
)

// Scan returns the next page of records, which may be empty before the end. A record that cannot be read has its Err set.
func (rs *Records) Scan(ctx context.Context, at Position) (page []*Stored, next Position, err error) {
	users, next, err := rs.DB.Scan(ctx, at)
	if err != nil {
		return nil, at, err
	}
	users = slices.DeleteFunc(users, func(user string) bool { return !naming.ValidUser(user) })
	page, err = rs.ReadAll(ctx, users...)
	// A grant may have been deleted between the scan and the read.
	page = slices.DeleteFunc(page, func(s *Stored) bool { return s.Err == nil && s.Empty() })
	return page, next, err
}

// EachPage visits every record, with only one page of them in memory at a time. It stops at the first error.
func (rs *Records) EachPage(ctx context.Context, visit func([]*Stored) error) error {
	var at Position
	for {
		page, next, err := rs.Scan(ctx, at)
		if err != nil {
			return err
		}
		if err := visit(page); err != nil {
			return err
		}
		if next == (Position{}) {
			return nil
		}
		at = next
	}
}
