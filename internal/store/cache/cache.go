package cache

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/username"
	"harvest-proxy/metrics"
)

// Config is what a Cache is made from.
type Config struct {
	Held      *Held
	Records   *records.Records
	Refresher *refresh.Refresher
	// Accounts may be nil, to look none up.
	Accounts AccountLister
	// TTL is how long a grant is used without asking Redis.
	TTL time.Duration
	// Open ends when the process begins to close, and Alive when it has.
	Open, Alive context.Context
	Sched       sched.Scheduler
	Metrics     *metrics.Metrics
	Log         *slog.Logger
}

// A Cache serves users' tokens.
type Cache struct {
	Config
	hit, miss, stale prometheus.Counter
	reads, lookups   sched.Shared[*grant.Record]
	redisDown        atomic.Bool
}

// New returns a Cache.
func New(cfg Config) *Cache {
	count := cfg.Metrics.CacheLookups.WithLabelValues
	return &Cache{Config: cfg, hit: count("hit"), miss: count("miss"), stale: count("stale")}
}

// current returns user's record, from memory if it was seen within maxAge. While
// Redis is down, a record of any age will do as long as its token is usable.
func (c *Cache) current(ctx context.Context, user string, maxAge time.Duration) (*grant.Record, error) {
	known := c.Held.shelf.use(user)
	if known.record != nil && !known.record.Empty() && (known.unsaved || c.Sched.Uptime()-known.seen < maxAge) {
		c.hit.Inc()
		return known.record, nil
	}
	if !username.Valid(user) {
		return nil, username.ErrInvalid
	}
	loading := c.reads.Join(c.Sched, user, func() (*grant.Record, error) { return c.load(user) })
	fallback := known.record != nil && known.record.Usable(c.Records.Now())
	if fallback && c.redisDown.Load() {
		// In a Cluster the outage may be another shard's, so this one gets a moment.
		const moment = 50 * time.Millisecond
		if known.unreachable || !c.Sched.Wait(ctx, loading.Done(), moment) {
			c.stale.Inc()
			return known.record, nil
		}
	}
	loaded, err := loading.Result(ctx, c.Sched)
	if fallback && records.Unavailable(err) {
		c.stale.Inc()
		return known.record, nil
	}
	c.miss.Inc()
	return loaded, err
}

func (c *Cache) load(user string) (*grant.Record, error) {
	cur, err := c.Held.sync(c.Alive, user, used)
	if records.Unavailable(err) {
		c.noteOutage(user, err)
	}
	if err != nil {
		return nil, err
	}
	return cur.Found()
}

// noteOutage stops requests from waiting for Redis until user's record, whose
// read has just failed, can be read again.
func (c *Cache) noteOutage(user string, cause error) {
	c.Held.shelf.edit(user, nowhere, func(e *entry) { e.unreachable = true })
	if c.Open.Err() != nil || !c.redisDown.CompareAndSwap(false, true) {
		return
	}
	c.Log.Warn("Redis is unavailable; serving cached grants", "error", cause)
	c.Sched.Go(func() {
		defer c.redisDown.Store(false)
		for sched.Sleep(c.Open, c.Sched, refresh.Poll) {
			if _, err := c.Records.Read(c.Open, user); err == nil {
				c.Log.Info("Redis is available again")
				return
			}
		}
	})
}
