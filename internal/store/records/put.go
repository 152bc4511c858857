package records

import (
	"context"
	"errors"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/username"
)

// Put stores tokens as user's grant, in place of whatever was there.
func (rs *Records) Put(ctx context.Context, user string, tokens grant.Tokens) (*grant.Record, error) {
	fresh, err := rs.newRecord(user, tokens)
	if err == nil {
		_, err = rs.put(ctx, user, fresh, true)
	}
	return fresh, err
}

func (rs *Records) newRecord(user string, tokens grant.Tokens) (*grant.Record, error) {
	if !username.Valid(user) {
		return nil, username.ErrInvalid
	}
	if tokens.Empty() {
		return nil, errors.New("tokenstore: the grant holds no token")
	}
	return &grant.Record{Tokens: tokens, Bookkeeping: grant.Bookkeeping{ID: rs.Sched.NewID()}}, nil
}

// put is a compare-and-set too: a plain SET that was re-sent could undo a
// refresh, and bring back a spent token.
func (rs *Records) put(ctx context.Context, user string, fresh *grant.Record, overwrite bool) (stored bool, err error) {
	for range maxConflicts {
		cur, err := rs.Read(ctx, user)
		switch {
		case Unavailable(err):
			return false, err
		case cur.ID == fresh.ID:
			// An earlier try landed unconfirmed. Writing again confirms it.
		case overwrite || problem.Is(err, problem.NotConnected):
			cur.Record = *fresh
		default:
			return false, nil
		}
		if swapped, err := rs.write(ctx, &cur); swapped || err != nil {
			return swapped, err
		}
	}
	return false, errContended
}

// Delete removes user's grant, and reports whether there was one.
func (rs *Records) Delete(ctx context.Context, user string) (existed bool, err error) {
	if !username.Valid(user) {
		return false, username.ErrInvalid
	}
	if existed, err = rs.DB.Delete(ctx, user); err != nil {
		return false, err
	}
	rs.File(ctx, rs.Entry(user, nil))
	return existed, nil
}
