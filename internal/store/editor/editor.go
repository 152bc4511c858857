// Package editor makes the changes to grants that come from outside the refresh protocol:
// puts, imports, restores and deletions. It decides what each does to a record, has package
// records store that, and keeps this pod's cache in step.
//
// No change replaces tokens with earlier ones that they were refreshed from,
// because sending a spent refresh token again may revoke the whole grant.
package editor

import (
	"context"
	"maps"
	"slices"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sharedstate"
)

// An Editor makes one process's changes. It is safe for concurrent use.
type Editor struct {
	Records *records.Records
	Cache   *cache.Cache
	Shared  *sharedstate.Client
}

// Put stores tokens as user's grant, in place of whatever was there, and returns the record.
// If the tokens have since been refreshed, the later ones are kept. It fails if
// the record that is there needs a key that this process lacks, or a newer release.
func (e *Editor) Put(ctx context.Context, user string, tokens grant.Tokens) (*grant.Record, error) {
	put, err := e.newPendingPut(user, tokens, true)
	if err != nil {
		return nil, err
	}
	return e.store(ctx, user, put)
}

// store makes one user's put, and returns the record.
func (e *Editor) store(ctx context.Context, user string, put *pendingPut) (*grant.Record, error) {
	e.syncIfCached(ctx, user)
	// Even a write that fails may have been made.
	defer e.Cache.Expire(user)

	// This is a compare-and-set like any other write, because a plain SET that was re-sent could undo a refresh.
	stored, _, err := e.Records.Upsert(ctx, user, put.apply)
	if err != nil {
		return nil, err
	}
	if put.previousEmail != "" {
		e.Records.LogLoginChange(user, put.previousEmail, put.tokens.Login)
	}
	r, err := stored.Found()
	if err != nil {
		return nil, err
	}
	e.Cache.Add(user, r)
	return r, nil
}

// Delete removes user's grant, and reports whether there was one.
func (e *Editor) Delete(ctx context.Context, user string) (existed bool, err error) {
	if !naming.ValidUser(user) {
		return false, naming.ErrInvalidUser
	}
	e.syncIfCached(ctx, user)
	deletion, existed, err := e.Records.Delete(ctx, user)
	if err != nil {
		// Even a deletion that fails may have been made.
		e.Cache.Expire(user)
		return false, err
	}
	e.Cache.Add(user, deletion)
	e.Cache.Expire(user)

	// A pod that has not seen the deletion would undo it if Redis were emptied, so all pods are
	// asked to look. If this fails, each pod's watcher still comes to the grant in its turn.
	_ = e.Shared.Update(ctx, func(s *sharedstate.State, now time.Time) bool {
		s.RequestCheck(user, now)
		return true
	})
	return existed, nil
}

// syncIfCached writes back any later state that this pod has, so that a change is made to the latest one.
func (e *Editor) syncIfCached(ctx context.Context, user string) {
	if e.Cache.Record(user) != nil {
		// If Redis fails, the change that follows reports it.
		_, _ = e.Cache.Sync(ctx, user)
	}
}

// Options says what Import and Restore may do.
type Options struct {
	// Overwrite lets Import replace grants that exist, and lets Restore bring back grants that were deleted.
	Overwrite bool
	// DryRun stores nothing, and reports what would be stored.
	DryRun bool
}

// Import is Put for a few hundred grants, in a few round trips. It returns the
// users whose grants it stored, also if it fails part of the way.
func (e *Editor) Import(ctx context.Context, grants map[string]grant.Tokens, options Options) (imported []string, err error) {
	puts := make(map[string]*pendingPut, len(grants))
	for user, tokens := range grants {
		puts[user], err = e.newPendingPut(user, tokens, options.Overwrite)
		if err != nil {
			return nil, err
		}
	}
	users := slices.Sorted(maps.Keys(puts))
	imported, err = e.Records.UpsertAll(ctx, users, options.DryRun, func(stored *records.Stored) bool {
		put := puts[stored.User]
		store := put.apply(stored)
		return store && put.accepted
	})
	e.expire(imported)
	return imported, err
}

// Restore stores those of a few hundred states from a backup that are later than Redis's. It returns what Import does.
//
// A record that cannot be read may only be encrypted with another key, and hold
// the later tokens. Restore leaves it alone, and calls skipped with its user.
func (e *Editor) Restore(
	ctx context.Context, backup map[string]*grant.Record, options Options, skipped func(user string, why error),
) (restored []string, err error) {
	users := slices.Sorted(maps.Keys(backup))
	restored, err = e.Records.UpsertAll(ctx, users, options.DryRun, func(stored *records.Stored) bool {
		saved := backup[stored.User]
		switch {
		case stored.Err != nil:
			skipped(stored.User, stored.Err)
			return false
		case grant.Later(saved, &stored.Record):
			stored.Record = saved.MergedOver(&stored.Record)
			return true
		case options.Overwrite && stored.Empty():
			stored.Record = saved.RestoredOver(&stored.Record, e.Records.Now())
			return true
		default:
			return false
		}
	})
	e.expire(restored)
	return restored, err
}

func (e *Editor) expire(users []string) {
	for _, user := range users {
		e.Cache.Expire(user)
	}
}
