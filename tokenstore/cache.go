package tokenstore

import (
	"context"
	"time"

	"golang.org/x/sync/singleflight"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/username"
)

// cacheSize bounds the cache, at under a kilobyte a grant. Users without a grant
// are not cached, so no flood of unknown names can push a real one out.
const cacheSize = 10_000

// An entry is a cached record. Store.mu guards it.
type entry struct {
	record *record
	// seen is when Redis was known to hold the record.
	seen time.Time
	// quietUntil holds back background refreshes after one could not reach Redis.
	quietUntil time.Time
}

// current returns user's record, from memory if it was seen within maxAge. While
// Redis is down, a record of any age will do as long as its token is usable.
func (s *Store) current(ctx context.Context, user string, maxAge time.Duration) (*record, error) {
	now := time.Now()
	known, seen := s.recall(user, now)
	if known != nil && now.Sub(seen) < maxAge {
		s.meters.hit.Inc()
		return known, nil
	}
	if !username.Valid(user) {
		return nil, errInvalidUser
	}
	loading := s.reads.DoChan(user, func() (any, error) { return s.load(user) })
	fallback := known != nil && known.usable(now)
	if fallback && s.redisDown.Load() {
		s.meters.stale.Inc()
		return known, nil
	}
	loaded, err := result[*record](ctx, loading)
	if fallback && problem.Is(err, problem.StoreUnavailable) {
		s.meters.stale.Inc()
		return known, nil
	}
	s.meters.miss.Inc()
	return loaded, err
}

// result waits for a call that goes on, for others' sake, if ctx ends first.
func result[T any](ctx context.Context, call <-chan singleflight.Result) (T, error) {
	var value T
	select {
	case <-ctx.Done():
		return value, ctx.Err()
	case r := <-call:
		value, _ = r.Val.(T)
		return value, r.Err
	}
}

// recall returns what this process knows of user's record, and as of when.
func (s *Store) recall(user string, now time.Time) (_ *record, seen time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f := s.flights[user]; f != nil && f.unsaved != nil {
		return f.unsaved, now
	}
	if e, ok := s.cache.Get(user); ok {
		return e.record, e.seen
	}
	return nil, time.Time{}
}

func (s *Store) load(user string) (*record, error) {
	began := time.Now()
	cur, err := s.read(s.alive, user)
	if problem.Is(err, problem.StoreUnavailable) {
		s.noteOutage(user, err)
		return nil, err
	}
	if err != nil {
		s.remember(user, nil, began)
		return nil, err
	}
	s.mu.Lock()
	if !s.cache.Contains(user) {
		s.cache.Add(user, &entry{record: &cur.record})
	}
	s.mu.Unlock()
	s.remember(user, &cur.record, began)
	s.adopt(s.alive, user, &cur)
	return &cur.record, nil
}

// remember brings user's entry up to date, if there is one: the sweep must not
// fill the cache with idle grants. A nil record removes the entry.
func (s *Store) remember(user string, r *record, seen time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e, ok := s.cache.Peek(user)
	switch {
	case !ok || seen.Before(e.seen):
	case r == nil:
		s.cache.Remove(user)
	default:
		e.record, e.seen = r, seen
	}
}

// noteOutage stops requests from waiting for Redis until user's record, whose
// read has just failed, can be read again.
func (s *Store) noteOutage(user string, cause error) {
	if s.open.Err() != nil || !s.redisDown.CompareAndSwap(false, true) {
		return
	}
	s.cfg.Log.Warn("Redis is unavailable; serving cached grants", "error", cause)
	go func() {
		defer s.redisDown.Store(false)
		for sleep(s.open, s.timing.poll) {
			if _, err := s.read(s.open, user); !problem.Is(err, problem.StoreUnavailable) {
				s.cfg.Log.Info("Redis is available again")
				return
			}
		}
	}()
}

// amend returns a changed copy of base, and makes the same change to the cached
// record if that is of the same authorization.
func (s *Store) amend(user string, base *record, change func(*record)) *record {
	s.mu.Lock()
	defer s.mu.Unlock()
	amended := *base
	if e, ok := s.cache.Peek(user); ok && e.record.ID == base.ID {
		amended = *e.record
		e.record = &amended
	}
	change(&amended)
	return &amended
}
