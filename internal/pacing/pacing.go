// Package pacing keeps a fleet's requests within Harvest's rate limits. Each
// account has a sliding window of slots, and a queue for them, in Redis. While
// Redis is down, each pod goes by a window of its own.
package pacing

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/problem"
	"harvest-proxy/metrics"
)

const (
	// maxWaiting keeps one account from taking up all the requests that a pod admits.
	maxWaiting = 512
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
	cfg Config
	// outage is nil while Redis answers.
	outage atomic.Pointer[outage]

	mu       sync.Mutex
	accounts *simplelru.LRU[string, *account]
}

// An account is what this pod knows of one account's windows. Pacer.mu guards it.
type account struct {
	// all and reports are nil when their limit is off.
	all, reports *window
	waiting      int
}

// A ticket is one request for a slot.
type ticket struct {
	id uint64
	// arrived sets its place in the queue.
	arrived time.Time
	// windows must all have a slot for it. It queues for the next only once the
	// one before has, so that a report does not hold up other calls.
	windows []*window
	// queued means that it has had to wait.
	queued bool
}

// New returns a Pacer. It makes no call to Redis.
func New(cfg Config) *Pacer {
	// Only a size below one is an error.
	accounts, _ := simplelru.NewLRU[string, *account](maxAccounts, nil)
	return &Pacer{cfg: cfg, accounts: accounts}
}

// Wait returns once a request may be sent, with how long it has queued. before
// is how long it queued for earlier sendings.
func (p *Pacer) Wait(ctx context.Context, name string, report bool, before time.Duration) (time.Duration, error) {
	if p.cfg.All.Count == 0 && (!report || p.cfg.Reports.Count == 0) {
		return 0, nil
	}
	a, began := p.account(name), time.Now()
	t := &ticket{id: rand.Uint64(), arrived: began.Add(-before), windows: a.windows(report)}
	wait, err := p.turn(t, p.cfg.MaxWait-before)
	if wait == 0 || err != nil {
		return 0, err
	}
	if err = p.queue(ctx, a, t, wait); err != nil {
		// Those behind it move up.
		_, _ = p.turn(t, leaving)
	}
	return time.Since(began), err
}

func (p *Pacer) queue(ctx context.Context, a *account, t *ticket, wait time.Duration) (err error) {
	t.queued = true
	defer p.countWaiting(a, -1)
	if p.countWaiting(a, +1) > maxWaiting {
		return errQueueFull
	}
	for wait > 0 && err == nil {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(min(wait, lookEvery)):
		}
		wait, err = p.turn(t, p.cfg.MaxWait-time.Since(t.arrived))
	}
	return err
}

// leaving is a patience that no wait fits, not even none.
const leaving = time.Duration(-1 << 63)

// turn takes t's slots and returns zero, or keeps its place and returns the time
// until its turn. If that is beyond its patience, t leaves the queue.
func (p *Pacer) turn(t *ticket, patience time.Duration) (time.Duration, error) {
	if patience != leaving {
		patience = max(patience, 0)
	}
	wait, shared := p.sharedTurn(t, patience)

	p.mu.Lock()
	defer p.mu.Unlock()
	now, reached := time.Now(), 0
	if !shared {
		for _, w := range t.windows {
			if wait == 0 {
				reached++
			}
			wait = max(wait, w.wait(w.ahead(t), now))
		}
	}
	for i, w := range t.windows {
		w.place(t, i < reached && 0 < wait && wait <= patience)
		// A slot from Redis is noted too, for the pod to go by should Redis fail.
		if wait == 0 && patience != leaving {
			w.take(now)
		}
	}
	if wait > patience {
		return 0, rateLimited(wait)
	}
	return wait, nil
}

// Pause stops every pod's requests for the account, or only its reports, for d.
// It does nothing, and reports false, if that limit is off.
func (p *Pacer) Pause(name string, report bool, d time.Duration) bool {
	a := p.account(name)
	w := a.all
	if report {
		w = a.reports
	}
	if w == nil {
		return false
	}
	p.mu.Lock()
	w.pause(time.Now().Add(d))
	p.mu.Unlock()
	p.sharedPause(w, d)
	return true
}

func (p *Pacer) account(name string) *account {
	p.mu.Lock()
	defer p.mu.Unlock()
	a, known := p.accounts.Get(name)
	if !known {
		// The braces are a Cluster hash tag: one script touches both windows.
		prefix := p.cfg.KeyPrefix + "rate:{" + name + "}:"
		a = &account{all: newWindow(p.cfg.All, prefix+"all:"), reports: newWindow(p.cfg.Reports, prefix+"reports:")}
		p.accounts.Add(name, a)
	}
	return a
}

func (a *account) windows(report bool) (windows []*window) {
	if report && a.reports != nil {
		windows = append(windows, a.reports)
	}
	if a.all != nil {
		windows = append(windows, a.all)
	}
	return windows
}

func (p *Pacer) countWaiting(a *account, change int) int {
	p.mu.Lock()
	defer p.mu.Unlock()
	a.waiting += change
	return a.waiting
}
