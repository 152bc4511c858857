package cache

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/metrics"
)

// outageReadWait is how long a request that has a cached token waits for Redis during an outage.
const outageReadWait = 50 * time.Millisecond

// TokenSourceConfig is what a TokenSource is made from.
type TokenSourceConfig struct {
	Cache     *Cache
	Records   *records.Records
	Refresher *refresh.Refresher
	// Accounts may be nil, to look up no accounts.
	Accounts AccountLister
	// FindLogin looks up whose grant r is, unless that is known, and returns the record as it then stands.
	FindLogin func(ctx context.Context, user string, r *grant.Record) *grant.Record
	// TTL is how long a cached grant is used without reading Redis.
	TTL time.Duration
	// UntilClosing ends when the process begins to close, and UntilClosed when it has closed.
	UntilClosing context.Context
	UntilClosed  context.Context
	Sched        sched.Scheduler
	Metrics      *metrics.Metrics
	Log          *slog.Logger
}

// A TokenSource gives requests their users' tokens. It is safe for concurrent use.
type TokenSource struct {
	TokenSourceConfig
	hits      prometheus.Counter
	misses    prometheus.Counter
	staleHits prometheus.Counter

	// Concurrent requests for one user share one read of Redis, and one account lookup.
	reads          sched.CallGroup[*grant.Record]
	accountLookups sched.CallGroup[*grant.Record]
	// redisDown is set from a failed read until the same record can be read again.
	redisDown atomic.Bool
}

// NewTokenSource returns a TokenSource.
func NewTokenSource(cfg TokenSourceConfig) *TokenSource {
	return &TokenSource{
		TokenSourceConfig: cfg,
		hits:              cfg.Metrics.CacheLookups.WithLabelValues("hit"),
		misses:            cfg.Metrics.CacheLookups.WithLabelValues("miss"),
		staleHits:         cfg.Metrics.CacheLookups.WithLabelValues("stale"),
	}
}

// lookup returns user's record, from the cache if it was read within maxAge. While
// Redis is down, a cached record of any age will do as long as its token is usable.
func (s *TokenSource) lookup(ctx context.Context, user string, maxAge time.Duration) (*grant.Record, error) {
	cached := s.Cache.entries.get(user)
	hasGrant := cached.record != nil && !cached.record.Empty()
	// An unsaved entry does not expire, because Redis has only an earlier state.
	if hasGrant && (cached.unsaved || s.Sched.Uptime()-cached.readAt < maxAge) {
		s.hits.Inc()
		return cached.record, nil
	}
	if !naming.ValidUser(user) {
		return nil, naming.ErrInvalidUser
	}

	read := s.reads.Join(s.Sched, user, func() (*grant.Record, error) { return s.load(user) })
	canServeStale := cached.record != nil && cached.record.Usable(s.Records.Now())
	if canServeStale && s.redisDown.Load() {
		// In a Cluster the outage may be another shard's, so the read gets a moment unless this user's last one failed.
		finished := !cached.readFailed && s.Sched.Wait(ctx, read.Done(), outageReadWait)
		if !finished {
			s.staleHits.Inc()
			return cached.record, nil
		}
	}
	loaded, err := read.Result(ctx, s.Sched)
	if canServeStale && records.Unavailable(err) {
		s.staleHits.Inc()
		return cached.record, nil
	}
	s.misses.Inc()
	return loaded, err
}

// load reads user's record into the cache. Several requests may wait for it, so it takes the context of none.
func (s *TokenSource) load(user string) (*grant.Record, error) {
	stored, err := s.Cache.sync(s.UntilClosed, user, requestedTier)
	if records.Unavailable(err) {
		s.onReadFailed(user, err)
	}
	if err != nil {
		return nil, err
	}
	return stored.Found()
}

// onReadFailed starts an outage, unless there is one. Until user's record can be read again, requests that
// have a usable token wait at most outageReadWait for Redis.
func (s *TokenSource) onReadFailed(user string, cause error) {
	s.Cache.entries.update(user, sameTier, func(e *entry) { e.readFailed = true })
	if s.UntilClosing.Err() != nil {
		return
	}
	alreadyDown := s.redisDown.Swap(true)
	if alreadyDown {
		return
	}
	s.Log.Warn("Redis is unavailable; serving cached grants", "error", cause)
	s.Sched.Go(func() {
		defer s.redisDown.Store(false)
		for sched.Sleep(s.UntilClosing, s.Sched, refresh.PollInterval) {
			if _, err := s.Records.Read(s.UntilClosing, user); err == nil {
				s.Log.Info("Redis is available again")
				return
			}
		}
	})
}
