// Package store wires the parts of the token store together, starts their
// background work and shuts them down in order.
//
// The parts reach Redis only through a [DB], and time, goroutines and random numbers only through a
// sched.Scheduler. Package tokenstore passes in Redis and real time, and the simulation passes
// in its own. Both then call the parts directly, so the simulation runs the real code.
package store

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/editor"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/logins"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/metrics"
)

// A DB is all that the parts ask of Redis.
type DB interface {
	records.DB
	sharedstate.DB
	refresh.DB
	upkeep.Index
}

// Config is what the parts are made from.
type Config struct {
	DB    DB
	Sched sched.Scheduler
	Codec records.Codec
	// CacheSize is cache.MaxGrants, and WatchBatchSize is upkeep.WatchBatchSize, except in tests.
	CacheSize      int
	WatchBatchSize int
	// OnlyUpkeepWatches keeps the watcher from starting by itself, for tests that count or stop calls to Redis.
	OnlyUpkeepWatches bool

	// tokenstore.Config describes these. Here Metrics and Log are required.
	Refresh      func(ctx context.Context, refreshToken secret.Value) grant.Response
	Accounts     cache.AccountLister
	Identify     logins.Lookup
	RefreshAhead time.Duration
	CacheTTL     time.Duration
	Metrics      *metrics.Metrics
	Log          *slog.Logger
}

// Parts are one process's token store.
type Parts struct {
	// Tokens serves requests.
	Tokens *cache.TokenSource
	// Editor puts, imports, restores and deletes grants.
	Editor    *editor.Editor
	Records   *records.Records
	Cache     *cache.Cache
	Refresher *refresh.Refresher
	// Deps is what the jobs of package upkeep are made from.
	Deps upkeep.Deps

	db             DB
	logins         *logins.Finder
	watcher        *upkeep.Watcher
	watcherStarted atomic.Bool

	// Close calls beginClosing first and finishClosing last. finishClosing ends untilClosed.
	beginClosing  context.CancelFunc
	finishClosing context.CancelFunc
	untilClosed   context.Context
}

// New returns the parts. It makes no call to the DB.
func New(cfg Config) (*Parts, error) {
	clock := &sched.Clock{Sched: cfg.Sched}
	shared := sharedstate.NewClient(cfg.DB, clock, cfg.Metrics.BreakerOpen, cfg.Log)
	rs := &records.Records{
		DB:           records.Batched(cfg.DB, cfg.Sched),
		Codec:        cfg.Codec,
		RefreshAhead: cfg.RefreshAhead,
		EventDue:     sched.NewSignal(),
		Clock:        clock,
		Sched:        cfg.Sched,
		Log:          cfg.Log,
	}
	parts := &Parts{}
	onFirstUse := parts.watchSoon
	if cfg.OnlyUpkeepWatches {
		onFirstUse = func() {}
	}
	grantCache, err := cache.New(cfg.CacheSize, rs, cfg.Metrics, onFirstUse)
	if err != nil {
		return nil, err
	}
	untilClosed, finishClosing := context.WithCancel(context.Background())
	untilClosing, beginClosing := context.WithCancel(untilClosed)
	loginFinder := &logins.Finder{Records: rs, Lookup: cfg.Identify, Observe: grantCache.Observe, Alive: untilClosed}

	refreshConfig := refresh.Config{
		Records:      rs,
		Shared:       shared,
		DB:           cfg.DB,
		Cache:        grantCache,
		Exchange:     cfg.Refresh,
		OnRefreshed:  loginFinder.Queue,
		UntilClosing: untilClosing,
		UntilClosed:  untilClosed,
		Sched:        cfg.Sched,
		Metrics:      cfg.Metrics,
		Log:          cfg.Log,
	}
	if cfg.Accounts != nil {
		refreshConfig.CheckAccessToken = cfg.Accounts.Accepts
	}
	refresher := refresh.New(refreshConfig)

	tokens := cache.NewTokenSource(cache.TokenSourceConfig{
		Cache:        grantCache,
		Records:      rs,
		Refresher:    refresher,
		Accounts:     cfg.Accounts,
		FindLogin:    loginFinder.Find,
		TTL:          cfg.CacheTTL,
		UntilClosing: untilClosing,
		UntilClosed:  untilClosed,
		Sched:        cfg.Sched,
		Metrics:      cfg.Metrics,
		Log:          cfg.Log,
	})

	deps := upkeep.Deps{Records: rs, Index: cfg.DB, Leases: cfg.DB, Sched: cfg.Sched, Metrics: cfg.Metrics, Log: cfg.Log}
	watcher := &upkeep.Watcher{
		Deps:       deps,
		Shared:     shared,
		Cache:      grantCache,
		ProbeIfDue: refresher.ProbeIfDue,
		BatchSize:  cfg.WatchBatchSize,
	}
	// The gauge's series exist from the start, and not only after the first sweep.
	upkeep.SetGrantsGauge(cfg.Metrics, records.Counts{})

	*parts = Parts{
		Tokens:        tokens,
		Editor:        &editor.Editor{Records: rs, Cache: grantCache, Shared: shared},
		Records:       rs,
		Cache:         grantCache,
		Refresher:     refresher,
		Deps:          deps,
		db:            cfg.DB,
		logins:        loginFinder,
		watcher:       watcher,
		beginClosing:  beginClosing,
		finishClosing: finishClosing,
		untilClosed:   untilClosed,
	}
	return parts, nil
}

// watch starts the watcher, unless it is running. It goes on until Close returns,
// because a pod that is draining still has its cache.
func (p *Parts) watch(interval time.Duration) {
	alreadyStarted := p.watcherStarted.Swap(true)
	if !alreadyStarted {
		p.Deps.Sched.Go(func() { p.watcher.Run(p.untilClosed, interval) })
	}
}

// watchSoon starts the watcher after one interval, by when most commands have ended. Any process that holds a
// grant must watch Redis: it may have the only copy of the tokens, or it might write back a grant that is deleted.
func (p *Parts) watchSoon() {
	p.Deps.Sched.Go(func() {
		if sched.Sleep(p.untilClosed, p.Deps.Sched, sharedstate.PollInterval) {
			p.watch(sharedstate.PollInterval)
		}
	})
}

// RunUpkeep runs the sweep and the repair scan until ctx ends. It also starts the watcher.
func (p *Parts) RunUpkeep(ctx context.Context, interval time.Duration) {
	scheduler := p.Deps.Sched
	p.watch(min(interval, sharedstate.PollInterval))

	repairer := &upkeep.Repairer{Deps: p.Deps, Interval: interval}
	var repairing sched.WaitGroup
	repairing.Go(scheduler, func() { repairer.Run(ctx) })

	sweeper := &upkeep.Sweeper{Deps: p.Deps, Refresher: p.Refresher, Interval: interval}
	sweeper.Run(ctx)
	repairing.Wait(context.WithoutCancel(ctx), scheduler)
}

// OutsideRepair runs read at a time when Redis lacks no grant that a pod is known to hold, or else fails.
func (p *Parts) OutsideRepair(ctx context.Context, read func() error) error {
	return sharedstate.OutsideRepair(ctx, p.db, p.Deps.Sched, read)
}

// Close starts no more refreshes, and waits until Redis has everything that this process
// has cached, or until ctx ends. Its error names the users whose tokens may then be lost.
func (p *Parts) Close(ctx context.Context) error {
	defer p.finishClosing()
	p.beginClosing()
	checkErr := p.watcher.FinalCheck(ctx)
	atRisk := p.Refresher.Wait(ctx)
	atRisk = append(atRisk, p.Cache.Unsaved()...)
	unsavedErr := errorNaming(atRisk, "refreshed grants are unsaved, so these users may have to authorize again")
	unreadableErr := errorNaming(p.Cache.OnlyReadableCopies(),
		"this process held the latest tokens of records that it cannot read in Redis, "+
			"so these users must authorize again unless PROXY_ENCRYPTION_KEYS gets the records' key")
	if unsavedErr == nil {
		p.logins.Finish(ctx)
	}
	return errors.Join(checkErr, unsavedErr, unreadableErr)
}

// errorNaming returns an error that has the message and lists the users, or nil if there are none.
func errorNaming(users []string, message string) error {
	if len(users) == 0 {
		return nil
	}
	slices.Sort(users)
	return fmt.Errorf("%s: %s", message, strings.Join(slices.Compact(users), ", "))
}
