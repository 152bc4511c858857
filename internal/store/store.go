// Package store puts the token store's parts together, over any DB and
// Scheduler. Package tokenstore is its public front, over Redis and real time.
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

	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/logins"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/metrics"
)

// A DB is all that the parts ask of Redis.
type DB interface {
	records.DB
	fleet.DB
	refresh.DB
	upkeep.Index
}

// Config is what the parts are made from. tokenstore.Config describes the fields that it shares.
type Config struct {
	DB                     DB
	Sched                  sched.Scheduler
	Codec                  records.Codec
	Refresh                func(ctx context.Context, refreshToken secret.Value) grant.Reply
	Accounts               cache.AccountLister
	Identify               logins.Lookup
	RefreshAhead, CacheTTL time.Duration
	CacheSize, RoundSize   int
	Metrics                *metrics.Metrics
	Log                    *slog.Logger
}

// Parts are one process's token store.
type Parts struct {
	Records   *records.Records
	Editor    records.Editor
	Held      *cache.Held
	Cache     *cache.Cache
	Refresher *refresh.Refresher
	Tools     upkeep.Tools

	logins    *logins.Finder
	board     *fleet.Board
	roundSize int
	watching  atomic.Bool
	// alive ends when Close returns.
	alive         context.Context
	shut, abandon context.CancelFunc
}

// New returns the parts. It makes no call to the DB.
func New(cfg Config) (*Parts, error) {
	clock := &sched.Clock{Sched: cfg.Sched}
	p := &Parts{board: &fleet.Board{DB: cfg.DB, Clock: clock, Open: cfg.Metrics.BreakerOpen, Log: cfg.Log}}
	p.Records = &records.Records{
		DB: cfg.DB, Codec: cfg.Codec, Ahead: cfg.RefreshAhead, EventDue: sched.NewSignal(), Clock: clock, Sched: cfg.Sched, Log: cfg.Log,
	}
	p.Editor = records.Editor{Records: p.Records}
	var err error
	if p.Held, err = cache.NewHeld(cfg.CacheSize, p.Records, cfg.Metrics); err != nil {
		return nil, err
	}
	alive, abandon := context.WithCancel(context.Background())
	open, shut := context.WithCancel(alive)
	p.alive, p.shut, p.abandon, p.roundSize = alive, shut, abandon, cfg.RoundSize
	p.logins = &logins.Finder{Records: p.Records, Lookup: cfg.Identify, Observe: p.Held.Observe, Alive: alive}
	refreshing := refresh.Config{
		Records: p.Records, Board: p.board, DB: cfg.DB, Memory: p.Held, Call: cfg.Refresh, Refreshed: p.logins.Queue,
		Open: open, Alive: alive, Sched: cfg.Sched, Metrics: cfg.Metrics, Log: cfg.Log,
	}
	if cfg.Accounts != nil {
		refreshing.Identify = cfg.Accounts.Accepts
	}
	p.Refresher = refresh.New(refreshing)
	p.Cache = cache.New(cache.Config{
		Held: p.Held, Records: p.Records, Refresher: p.Refresher, Accounts: cfg.Accounts, TTL: cfg.CacheTTL,
		Open: open, Alive: alive, Sched: cfg.Sched, Metrics: cfg.Metrics, Log: cfg.Log,
	})
	p.Tools = upkeep.Tools{Records: p.Records, Index: cfg.DB, Leases: cfg.DB, Sched: cfg.Sched, Metrics: cfg.Metrics, Log: cfg.Log}
	p.Tools.ShowCounts(records.Counts{})
	return p, nil
}

// Put stores tokens as user's grant, and holds the result.
func (p *Parts) Put(ctx context.Context, user string, tokens grant.Tokens) (*grant.Record, error) {
	return p.Held.Change(ctx, user, func() (*grant.Record, error) { return p.Editor.Put(ctx, user, tokens) })
}

// Refresh refreshes user's grant for an operator. Unless it is one of many, they also wait to see whose it is.
func (p *Parts) Refresh(ctx context.Context, user string, oneOfMany bool) (*grant.Record, error) {
	r, err := p.Cache.Refresh(ctx, user, oneOfMany)
	if err != nil || oneOfMany {
		return r, err
	}
	return p.logins.Find(ctx, user, r), nil
}

// Delete removes user's grant, holds the deletion, and reports whether there was a grant.
func (p *Parts) Delete(ctx context.Context, user string) (existed bool, err error) {
	_, err = p.Held.Change(ctx, user, func() (gone *grant.Record, err error) {
		gone, existed, err = p.Editor.Delete(ctx, user)
		return gone, err
	})
	if err == nil {
		// A pod that has not seen the deletion would undo it if Redis were emptied. If this fails, its rounds still come to the grant.
		_ = p.board.Update(ctx, func(s *fleet.State, now time.Time) bool {
			s.Want(user, now)
			return true
		})
	}
	return existed, err
}

func (p *Parts) watcher() *upkeep.Watcher {
	return &upkeep.Watcher{Tools: p.Tools, Board: p.board, Held: p.Held, Probe: p.Refresher.Probe, RoundSize: p.roundSize}
}

// Upkeep runs the sweep and the repair scan until ctx ends. It also starts the
// watch, which goes on until Close returns: a pod that is draining still holds its grants.
func (p *Parts) Upkeep(ctx context.Context, interval time.Duration) {
	s := p.Tools.Sched
	if !p.watching.Swap(true) {
		s.Go(func() { p.watcher().Run(p.alive, min(interval, fleet.Tick)) })
	}
	var jobs sched.Group
	jobs.Go(s, func() { (&upkeep.Repairer{Tools: p.Tools, Interval: interval}).Run(ctx) })
	(&upkeep.Sweeper{Tools: p.Tools, Refresher: p.Refresher, Interval: interval}).Run(ctx)
	jobs.Wait(context.WithoutCancel(ctx), s)
}

// Close starts no more refreshes, and waits until ctx ends for Redis to have all
// that this process holds. Its error names the users whose tokens may then be lost.
func (p *Parts) Close(ctx context.Context) error {
	defer p.abandon()
	p.shut()
	unchecked := p.watcher().Finish(ctx)
	users := append(p.Refresher.Wait(ctx), p.Held.Unsaved()...)
	if len(users) == 0 {
		p.logins.Finish(ctx)
		return unchecked
	}
	slices.Sort(users)
	return errors.Join(unchecked, fmt.Errorf("refreshed grants are unsaved, so these users may have to authorize again: %s", strings.Join(slices.Compact(users), ", ")))
}
