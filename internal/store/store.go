// Package store puts the token store's parts together, over any DB and
// Scheduler. Package tokenstore is its public front, over Redis and real time.
package store

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/metrics"
)

// A DB is all that the parts ask of Redis.
type DB interface {
	records.DB
	lease.DB
	upkeep.Index
}

// Config is what the parts are made from. tokenstore.Config describes the fields that it shares.
type Config struct {
	DB                     DB
	Sched                  sched.Scheduler
	Keys                   [][]byte
	Refresh                func(ctx context.Context, refreshToken string) (*oauth2.Token, error)
	Accounts               func(ctx context.Context, accessToken string) ([]string, error)
	RefreshAhead, CacheTTL time.Duration
	CacheSize              int
	Metrics                *metrics.Metrics
	Log                    *slog.Logger
}

// Parts are one process's token store.
type Parts struct {
	Records   *records.Records
	Held      *cache.Held
	Cache     *cache.Cache
	Refresher *refresh.Refresher
	Tools     upkeep.Tools

	db            DB
	shut, abandon context.CancelFunc
}

// New returns the parts. It makes no call to the DB.
func New(cfg Config) (*Parts, error) {
	codec, err := grant.NewCodec(cfg.Keys)
	if err != nil {
		return nil, err
	}
	p := &Parts{db: cfg.DB}
	p.Records = &records.Records{DB: cfg.DB, Codec: codec, Ahead: cfg.RefreshAhead, EventDue: sched.NewSignal(), Sched: cfg.Sched, Log: cfg.Log}
	if p.Held, err = cache.NewHeld(cfg.Sched, cfg.CacheSize); err != nil {
		return nil, err
	}
	alive, abandon := context.WithCancel(context.Background())
	open, shut := context.WithCancel(alive)
	p.shut, p.abandon = shut, abandon
	p.Refresher = refresh.New(refresh.Config{
		Records: p.Records, Leases: cfg.DB, Memory: p.Held, Call: cfg.Refresh,
		Open: open, Alive: alive, Sched: cfg.Sched, Metrics: cfg.Metrics, Log: cfg.Log,
	})
	p.Cache = cache.New(cache.Config{
		Held: p.Held, Records: p.Records, Refresher: p.Refresher, Accounts: cfg.Accounts, TTL: cfg.CacheTTL,
		Open: open, Alive: alive, Sched: cfg.Sched, Metrics: cfg.Metrics, Log: cfg.Log,
	})
	p.Tools = upkeep.Tools{Records: p.Records, Index: cfg.DB, Sched: cfg.Sched, Metrics: cfg.Metrics, Log: cfg.Log}
	p.Tools.ShowCounts(records.Counts{})
	return p, nil
}

// Upkeep runs the sweep and the repair scan until ctx ends.
func (p *Parts) Upkeep(ctx context.Context, interval time.Duration) {
	var jobs sched.Group
	jobs.Go(p.Tools.Sched, func() { (&upkeep.Repairer{Tools: p.Tools, Leases: p.db, Interval: interval}).Run(ctx) })
	(&upkeep.Sweeper{Tools: p.Tools, Refresher: p.Refresher, Interval: interval}).Run(ctx)
	jobs.Wait(context.WithoutCancel(ctx), p.Tools.Sched)
}

// Close starts no more refreshes, and waits until those under way are saved or
// ctx ends. Its error names the users whose new tokens may then be lost.
func (p *Parts) Close(ctx context.Context) error {
	defer p.abandon()
	p.shut()
	if users := p.Refresher.Wait(ctx); len(users) > 0 {
		return fmt.Errorf("refreshed grants are unsaved, so these users may have to authorize again: %s", strings.Join(users, ", "))
	}
	return nil
}
