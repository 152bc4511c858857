package tokenstore

import (
	"context"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/secret"
)

// ImportOptions says what Import may do.
type ImportOptions struct {
	// Overwrite replaces grants that exist, which are otherwise kept.
	Overwrite bool
	// DryRun stores nothing, and reports what would be stored.
	DryRun bool
}

// Import is Put for a few hundred grants, in three round trips. It returns the
// users whose grants it stored, also if it fails part of the way.
func (s *Store) Import(ctx context.Context, grants map[string]Grant, options ImportOptions) (stored []string, err error) {
	users := slices.Sorted(maps.Keys(grants))
	values, err := s.getAll(ctx, users)
	if err != nil {
		return nil, err
	}
	var pending []replacement
	for i, user := range users {
		fresh, err := newRecord(user, grants[user])
		switch {
		case err != nil:
			return nil, err
		case !options.Overwrite && !errors.Is(values[i].Err(), redis.Nil):
		case options.DryRun:
			stored = append(stored, user)
		default:
			pending = append(pending, replacement{indexEntry: indexEntry{user, fresh}, old: secret.New(values[i].Val())})
		}
	}
	// Only a write made on its own is confirmed by replicas.
	if s.cfg.WaitReplicas == 0 && len(pending) > 0 {
		s.swapAll(ctx, pending)
	}
	for _, p := range pending {
		if !p.done && err == nil {
			p.done, err = s.put(ctx, p.user, p.record, options.Overwrite)
		}
		if p.done {
			stored = append(stored, p.user)
		}
	}
	return stored, err
}

type replacement struct {
	indexEntry
	old  secret.Value
	done bool
}

// swapAll tries the replacements in one round trip, and notes those that are known to have landed.
func (s *Store) swapAll(ctx context.Context, all []replacement) {
	pipe, results := s.cfg.Redis.Pipeline(), make([]*redis.Cmd, len(all))
	for i, r := range all {
		value, err := s.encode(r.user, r.record)
		if err != nil {
			return
		}
		results[i] = swapScript.Eval(ctx, pipe, []string{s.grantKey(r.user)}, r.old.Reveal(), value.Reveal())
	}
	// What fails here is tried again on its own, and then explained.
	_, _ = ask(ctx, s, pipe.Exec)
	var landed []indexEntry
	for i := range all {
		if all[i].done, _ = results[i].Bool(); all[i].done {
			landed = append(landed, all[i].indexEntry)
			s.remember(all[i].user, nil, time.Now())
		}
	}
	s.index(ctx, landed...)
}
