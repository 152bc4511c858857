package tokenstore

import (
	"context"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

// A demand is what a caller wants of a grant.
type demand struct {
	trigger trigger
	// stale is an access token to be rid of even if it is not due. It may be empty.
	stale secret.Value
}

// A flight is this process's one refresh of a user's grant. It belongs to no
// caller, since its token call may hold the only copy of the next refresh token.
type flight struct {
	demand demand

	// ready is closed once record and err are set. A flight whose save has
	// failed is ready, yet stays in Store.flights until the save lands.
	ready  chan struct{}
	record *record
	err    error

	// Store.mu guards these.
	spent   bool    // the refresh token was sent, and the outcome is not in Redis
	unsaved *record // the new tokens, while Redis does not have them
}

// launch returns user's flight, starting one for d if there is none. It returns
// nil when it declines to.
func (s *Store) launch(user string, d demand) *flight {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f := s.flights[user]; f != nil {
		return f
	}
	e, cached := s.cache.Peek(user)
	if s.open.Err() != nil || d.trigger == triggerAhead && cached && time.Now().Before(e.quietUntil) {
		return nil
	}
	f := &flight{demand: d, ready: make(chan struct{})}
	s.flights[user] = f
	s.runningFlights.Go(func() {
		r, err := s.tend(user, f)
		s.land(user, f, r, err)
	})
	return f
}

// land ends a flight and tells those who wait for it.
func (s *Store) land(user string, f *flight, r *record, err error) {
	if err != nil && f.demand.trigger == triggerAhead {
		s.cfg.Log.Debug("refresh put off", "user", user, "error", err)
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.flights, user)
	if e, cached := s.cache.Peek(user); cached && err != nil {
		e.quietUntil = time.Now().Add(s.timing.redis)
	}
	if f.unsaved != nil {
		s.meters.UnsavedGrants.Dec()
		return
	}
	f.record, f.err = r, err
	close(f.ready)
}

// holdUnsaved lets requests use new tokens that could not be saved yet.
func (s *Store) holdUnsaved(f *flight, r *record) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.meters.UnsavedGrants.Inc()
	f.unsaved, f.record = r, r
	close(f.ready)
}

func (s *Store) holdsUnsaved() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, f := range s.flights {
		if f.unsaved != nil {
			return true
		}
	}
	return false
}

// await returns user's record once all that can be done for d has been done.
func (s *Store) await(ctx context.Context, user string, d demand) (*record, error) {
	patience := time.After(s.timing.patience)
	for {
		f := s.launch(user, d)
		if f == nil {
			return nil, errClosed
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-patience:
			return nil, errStillRefreshing
		case <-f.ready:
		}
		switch {
		case f.err != nil:
			return nil, f.err
		case f.record.usable(time.Now()) && f.record.access != d.stale:
			return f.record, nil
		case f.unsaved != nil:
			// Until that save lands, nothing more can be refreshed.
			return nil, errUnsaved
		case f.demand == d:
			return f.record, nil
		}
		// That flight was for another demand, and did not meet this one.
	}
}

// observe caches what a flight has learnt of user's record.
func (s *Store) observe(user string, r *record, err error, seen time.Time) {
	if err == nil {
		s.remember(user, r, seen)
	} else if !problem.Is(err, problem.StoreUnavailable) {
		s.remember(user, nil, seen)
	}
}
