// Package pacing keeps a fleet's requests within Harvest's rate limits, and gives
// callers equal shares. Each account has a sliding window of slots, and a queue
// for them, in Redis. While Redis is down, each pod goes by a window of its own.
package pacing

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/problem"
	"harvest-proxy/metrics"
)

const (
	// maxWaiting keeps one account from taking up all the requests that a pod admits.
	maxWaiting = 512
	// alwaysWaiting is the room that a caller has even when others have taken all of that.
	alwaysWaiting = 4
	// maxAccounts bounds the accounts whose windows a pod remembers.
	maxAccounts = 4096
	// lookEvery is how often a waiting request asks again: those ahead of it may
	// have left, or Harvest may have called for a pause.
	lookEvery = 500 * time.Millisecond
)

var errQueueFull = problem.New(problem.Overloaded,
	"Too many requests are waiting for this account's rate limit. Send fewer at a time, and try again shortly.")

func rateLimited(wait time.Duration) error {
	return &problem.Error{
		Code: problem.RateLimited, RetryAfter: wait,
		Message: "The account's rate limit has no slot within PROXY_MAX_WAIT, so the request was not sent. Try again after Retry-After seconds.",
	}
}

// Config is what a Pacer is made from. Every pointer in it is required.
type Config struct {
	Redis     redis.UniversalClient
	KeyPrefix string
	// All limits every request, and Reports limits reports besides.
	All, Reports Limit
	// MaxWait is the longest that one request queues, over all its sendings.
	MaxWait time.Duration
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// A Pacer hands out slots. It is safe for concurrent use.
type Pacer struct {
	cfg    Config
	shared *shared

	mu       sync.Mutex
	accounts *simplelru.LRU[string, *account]
}

// A ticket is one request for a slot.
type ticket struct {
	// name is what Redis knows it by.
	name   string
	caller string
	// arrived sets its place among its caller's tickets.
	arrived time.Time
	course  *course
}

func newTicket(c *course, caller string, arrived time.Time) *ticket {
	var id [13]byte
	return &ticket{string(strconv.AppendUint(id[:0], rand.Uint64(), 36)) + " " + caller, caller, arrived, c}
}

// New returns a Pacer. It makes no call to Redis.
func New(cfg Config) *Pacer {
	// Only a size below one is an error.
	accounts, _ := simplelru.NewLRU[string, *account](maxAccounts, nil)
	return &Pacer{cfg: cfg, shared: &shared{redis: cfg.Redis, errors: cfg.Metrics.StoreErrors, log: cfg.Log}, accounts: accounts}
}

// Wait returns once a request may be sent, with how long it has queued. before
// is how long it queued for earlier sendings. ctx names the caller.
func (p *Pacer) Wait(ctx context.Context, name string, report bool, before time.Duration) (time.Duration, error) {
	if p.cfg.All.Count == 0 && (!report || p.cfg.Reports.Count == 0) {
		return 0, nil
	}
	began := time.Now()
	t := newTicket(p.account(name).course(report), caller.Of(ctx), began.Add(-before))
	wait, err := p.turn(t, p.cfg.MaxWait-before)
	if wait == 0 || err != nil {
		return 0, err
	}
	if err = p.queue(ctx, t, wait); err != nil {
		// Those behind it move up.
		_, _ = p.turn(t, leaving)
	}
	return time.Since(began), err
}

func (p *Pacer) queue(ctx context.Context, t *ticket, wait time.Duration) (err error) {
	if !t.course.account.startWaiting(t.caller) {
		return errQueueFull
	}
	defer t.course.account.stopWaiting(t.caller)
	for wait > 0 && err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(min(wait, untilLook())):
		}
		wait, err = p.turn(t, p.cfg.MaxWait-time.Since(t.arrived))
	}
	return err
}

// untilLook returns the time until all the pod's tickets ask again. By asking together, they share a call to Redis.
func untilLook() time.Duration {
	return lookEvery - time.Duration(time.Now().UnixNano())%lookEvery
}

// leaving is a patience that no wait fits, not even none.
const leaving = time.Duration(-1 << 63)

// turn takes t's slots and returns zero, or keeps its place and returns the time
// until its turn. If that is beyond its patience, t leaves the queue.
func (p *Pacer) turn(t *ticket, patience time.Duration) (time.Duration, error) {
	if patience != leaving {
		patience = max(patience, 0)
	}
	q := question{t, patience}
	wait, ok := p.shared.turn(q)
	if ok {
		t.course.note(q, wait)
	} else {
		wait = t.course.turnAlone(q)
	}
	if wait > patience {
		return 0, rateLimited(wait)
	}
	return wait, nil
}

// Pause stops every pod's requests for the account, or only its reports, for d.
// It does nothing, and reports false, if that limit is off.
func (p *Pacer) Pause(name string, report bool, d time.Duration) bool {
	c := p.account(name).course(report)
	if c.own == nil {
		return false
	}
	c.pause(d)
	p.shared.pause(c, d)
	return true
}

func (p *Pacer) account(name string) *account {
	p.mu.Lock()
	defer p.mu.Unlock()
	a, known := p.accounts.Get(name)
	if !known {
		// The braces are a Cluster hash tag: one script touches both windows.
		a = newAccount(p.cfg.KeyPrefix+"rate:{"+name+"}:", p.cfg.All, p.cfg.Reports)
		p.accounts.Add(name, a)
	}
	return a
}
