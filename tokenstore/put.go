package tokenstore

import (
	"context"
	"crypto/rand"
	"errors"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/username"
)

// Put stores g as user's grant, in place of whatever was there.
func (s *Store) Put(ctx context.Context, user string, g Grant) (Status, error) {
	fresh, err := newRecord(user, g)
	if err == nil {
		_, err = s.put(ctx, user, fresh, true)
	}
	if err != nil {
		return Status{}, err
	}
	return fresh.status(user), nil
}

func newRecord(user string, g Grant) (*record, error) {
	if !username.Valid(user) {
		return nil, username.ErrInvalid
	}
	if g.access.Empty() && g.refresh.Empty() {
		return nil, errors.New("tokenstore: the grant holds no token")
	}
	return &record{Grant: g, bookkeeping: bookkeeping{ID: rand.Text()}}, nil
}

// put is a compare-and-set too: a plain SET that was re-sent could undo a
// refresh, and bring back a spent token.
func (s *Store) put(ctx context.Context, user string, fresh *record, overwrite bool) (stored bool, err error) {
	for range maxConflicts {
		cur, err := s.read(ctx, user)
		switch {
		case problem.Is(err, problem.StoreUnavailable):
			return false, err
		case cur.ID == fresh.ID:
			// An earlier try landed unconfirmed. Writing again confirms it.
		case overwrite || problem.Is(err, problem.NotConnected):
			cur.record = *fresh
		default:
			return false, nil
		}
		if swapped, err := s.write(ctx, user, &cur); swapped || err != nil {
			s.remember(user, nil, time.Now())
			return swapped, err
		}
	}
	return false, errContended
}

// Delete removes user's grant, and reports whether there was one. A refresh
// under way does not bring it back.
func (s *Store) Delete(ctx context.Context, user string) (existed bool, err error) {
	if !username.Valid(user) {
		return false, username.ErrInvalid
	}
	key := s.grantKey(user)
	existed, err = ask(ctx, s, func(ctx context.Context) (bool, error) {
		if s.cfg.WaitReplicas == 0 {
			return s.cfg.Redis.Do(ctx, "DEL", key).Bool()
		}
		return s.replicated(ctx, key, func(pipe redis.Pipeliner) *redis.Cmd { return pipe.Do(ctx, "DEL", key) })
	})
	if err != nil {
		return false, err
	}
	s.remember(user, nil, time.Now())
	s.index(ctx, indexEntry{user: user})
	return existed, nil
}
