package tokenstore

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/username"
)

// Put stores g as user's grant, in place of whatever was there.
func (s *Store) Put(ctx context.Context, user string, g Grant) error {
	if !username.Valid(user) {
		return errInvalidUser
	}
	if g.access.Empty() && g.refresh.Empty() {
		return errors.New("tokenstore: the grant holds no token")
	}
	fresh := record{Grant: g, bookkeeping: bookkeeping{ID: rand.Text()}}
	// Even this is a compare-and-set: a plain SET that was re-sent could undo a
	// refresh, and bring back a spent token.
	for range maxConflicts {
		cur, err := s.read(ctx, user)
		if problem.Is(err, problem.StoreUnavailable) {
			return err
		}
		if cur.ID != fresh.ID {
			cur.record = fresh
		}
		swapped, err := s.write(ctx, user, &cur)
		if err != nil {
			return err
		}
		if swapped {
			s.remember(user, nil, time.Now())
			return nil
		}
	}
	return errContended
}

// Delete removes user's grant, and reports whether there was one. A refresh
// under way does not bring it back.
func (s *Store) Delete(ctx context.Context, user string) (existed bool, err error) {
	if !username.Valid(user) {
		return false, errInvalidUser
	}
	n, err := ask(ctx, s, func(ctx context.Context) (int64, error) {
		return s.cfg.Redis.Del(ctx, s.grantKey(user)).Result()
	})
	if err != nil {
		return false, err
	}
	s.remember(user, nil, time.Now())
	s.index(ctx, indexEntry{user: user})
	return n > 0, nil
}
