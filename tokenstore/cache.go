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
	// unreachable means that the last try to read it failed.
	unreachable bool
	// quietUntil holds back background refreshes after one could not reach Redis.
	quietUntil time.Time
}

// current returns user's record, from memory if it was seen within maxAge. While
// Redis is down, a record of any age will do as long as its token is usable.
func (s *Store) current(ctx context.Context, user string, maxAge time.Duration) (*record, error) {
	now := time.Now()
	known := s.recall(user, now)
	if known.record != nil && now.Sub(known.seen) < maxAge {
		s.meters.hit.Inc()
		return known.record, nil
	}
	if !username.Valid(user) {
		return nil, username.ErrInvalid
	}
	loading := s.reads.DoChan(user, func() (any, error) { return s.load(user) })
	fallback := known.record != nil && known.record.usable(now)
	if fallback && s.redisDown.Load() {
		// In a Cluster the outage may be another shard's, so this one gets a moment.
		moment := s.timing.redis / 20
		if known.unreachable {
			moment = 0
		}
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, moment, errUnavailable)
		defer cancel()
	}
	loaded, err := result[*record](ctx, loading)
	if fallback && problem.Is(err, problem.StoreUnavailable) {
		s.meters.stale.Inc()
		return known.record, nil
	}
	s.meters.miss.Inc()
	return loaded, err
}

// result waits for a call that goes on, for others' sake, if ctx ends first.
func result[T any](ctx context.Context, call <-chan singleflight.Result) (T, error) {
	var value T
	select {
	case <-ctx.Done():
		return value, context.Cause(ctx)
	case r := <-call:
		value, _ = r.Val.(T)
		return value, r.Err
	}
}

// recall returns what this process knows of user's record, which may be nothing.
func (s *Store) recall(user string, now time.Time) entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f := s.flights[user]; f != nil && f.unsaved != nil {
		return entry{record: f.unsaved, seen: now}
	}
	if e, ok := s.cache.Get(user); ok {
		return *e
	}
	return entry{}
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
		e.record, e.seen, e.unreachable = r, seen, false
	}
}

// noteOutage stops requests from waiting for Redis until user's record, whose
// read has just failed, can be read again.
func (s *Store) noteOutage(user string, cause error) {
	s.mu.Lock()
	if e, ok := s.cache.Peek(user); ok {
		e.unreachable = true
	}
	s.mu.Unlock()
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
