// Package ratelimit keeps the requests of all pods together within Harvest's rate
// limits, and gives callers equal shares of them.
//
// Each account has a sliding window for each limit: one for all calls, and one for
// reports. A window has a fixed number of slots. A request may be sent once it has
// taken a slot in each window that applies, and a slot is free again a period later.
// A request that finds no free slot joins the window's queue, and polls until its
// turn comes. Nothing wakes it, so pods need not talk to each other.
//
// The windows and queues are in Redis, where lua/acquire.lua runs them. Each pod also
// keeps a local window, with the slots that it took itself, and goes by that while
// Redis is down. So the rules exist twice, in the script and in window.go with
// fairness.go. The Go files give the reasons, and a test holds the two to the same results.
package ratelimit

import (
	"context"
	"log/slog"
	"math"
	"math/rand/v2"
	"strconv"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/metrics"
)

const (
	// maxAccounts bounds the accounts whose windows a pod remembers.
	maxAccounts = 4096
	// pollInterval is how often a waiting request tries again: those ahead of it may
	// have left, or Harvest may have called for a pause.
	pollInterval = 500 * time.Millisecond
)

var errQueueFull = problem.New(problem.Overloaded,
	"Too many requests are waiting for this account's rate limit. Send fewer at a time, and try again shortly.")

func rateLimited(wait time.Duration) error {
	return &problem.Error{
		Code:       problem.RateLimited,
		RetryAfter: wait,
		Message: "The account's rate limit has no slot within PROXY_MAX_WAIT, so the request was not sent. " +
			"Try again after Retry-After seconds.",
	}
}

// Config is what a Pacer is made from. Redis, Metrics and Log are required.
type Config struct {
	Redis     redis.UniversalClient
	KeyPrefix string
	// All limits every request. Reports is a further limit on reports.
	All, Reports Limit
	// MaxWait is the longest that one request queues, in total if it is sent more than once.
	MaxWait time.Duration
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// A Pacer hands out slots. It implements proxy.Pacer, and is safe for concurrent use.
type Pacer struct {
	cfg    Config
	shared *sharedWindows

	mu       sync.Mutex
	accounts *simplelru.LRU[string, *account]
}

// A request asks for one slot in each window of a set. It is immutable.
type request struct {
	// name is "ID CALLER", which is what Redis knows the request by.
	name   string
	caller string
	// arrived sets its place among its caller's requests.
	arrived time.Time
	set     *windowSet
}

func newRequest(set *windowSet, caller string, arrived time.Time) *request {
	// A uint64 has at most 13 digits in base 36.
	var buffer [13]byte
	id := strconv.AppendUint(buffer[:0], rand.Uint64(), 36)
	return &request{name: string(id) + " " + caller, caller: caller, arrived: arrived, set: set}
}

// An attempt is one try at taking a request's slots.
type attempt struct {
	*request
	// timeout is how much longer the request will wait, or leaveQueue.
	timeout time.Duration
}

// leaveQueue is the timeout of an attempt that only takes its request out of the
// queue. It is shorter than any wait, even than none, so the attempt takes no slot.
const leaveQueue = time.Duration(math.MinInt64)

// takesSlots reports whether the attempt succeeds, given the time until its turn.
func (a attempt) takesSlots(wait time.Duration) bool { return wait == 0 && a.timeout != leaveQueue }

// New returns a Pacer. It makes no call to Redis.
func New(cfg Config) *Pacer {
	// Only a size below one is an error.
	accounts, _ := simplelru.NewLRU[string, *account](maxAccounts, nil)
	return &Pacer{
		cfg:      cfg,
		shared:   &sharedWindows{redis: cfg.Redis, failures: cfg.Metrics.StoreErrors, log: cfg.Log},
		accounts: accounts,
	}
}

// Wait returns once a request for the account may be sent, with how long it has queued.
// waitedBefore is how long the request queued when it was sent before. That counts
// against MaxWait, and moves it up in the queue. ctx names the caller.
func (p *Pacer) Wait(ctx context.Context, accountName string, report bool, waitedBefore time.Duration) (time.Duration, error) {
	limited := p.cfg.All.Count > 0 || (report && p.cfg.Reports.Count > 0)
	if !limited {
		return 0, nil
	}
	began := time.Now()
	set := p.account(accountName).windowsFor(report)
	r := newRequest(set, naming.CallerOf(ctx), began.Add(-waitedBefore))
	wait, err := p.tryAcquire(r, p.cfg.MaxWait-waitedBefore)
	if wait == 0 || err != nil {
		return 0, err
	}
	err = p.poll(ctx, r, wait)
	if err != nil {
		// Leave the queue at once, so that the requests behind this one move up.
		_, _ = p.tryAcquire(r, leaveQueue)
	}
	return time.Since(began), err
}

// poll tries to acquire until r has its slots, is refused, or ctx ends. r's turn is expected after wait.
func (p *Pacer) poll(ctx context.Context, r *request, wait time.Duration) error {
	if !r.set.account.startWaiting(r.caller) {
		return errQueueFull
	}
	defer r.set.account.stopWaiting(r.caller)
	for wait > 0 {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(min(wait, untilNextPoll())):
		}
		var err error
		wait, err = p.tryAcquire(r, p.cfg.MaxWait-time.Since(r.arrived))
		if err != nil {
			return err
		}
	}
	return nil
}

// untilNextPoll returns the time until the clock's next multiple of pollInterval.
// All the pod's requests poll at that moment, so that they share a call to Redis.
func untilNextPoll() time.Duration {
	return pollInterval - time.Duration(time.Now().UnixNano())%pollInterval
}

// tryAcquire takes r's slots and returns zero, or else keeps r's place in the queue and
// returns the time until its turn. If that is beyond timeout, r leaves the queue and is refused.
func (p *Pacer) tryAcquire(r *request, timeout time.Duration) (time.Duration, error) {
	if timeout != leaveQueue {
		// A request that has run out of time may still take a slot that is free.
		timeout = max(timeout, 0)
	}
	a := attempt{request: r, timeout: timeout}
	wait, ok := p.shared.tryAcquire(a)
	if ok {
		r.set.recordShared(a, wait)
	} else {
		wait = r.set.tryAcquireLocally(a)
	}
	if wait > timeout {
		return 0, rateLimited(wait)
	}
	return wait, nil
}

// Pause stops every pod's requests for the account, or only its reports, for d.
// It does nothing, and reports false, if that limit is off.
func (p *Pacer) Pause(accountName string, report bool, d time.Duration) bool {
	set := p.account(accountName).windowsFor(report)
	if set.own == nil {
		return false
	}
	set.pauseLocally(d)
	p.shared.pause(set, d)
	return true
}

// account returns the named account, which it creates if the pod does not remember it.
func (p *Pacer) account(name string) *account {
	p.mu.Lock()
	defer p.mu.Unlock()
	a, known := p.accounts.Get(name)
	if !known {
		// The braces are a Cluster hash tag, since one script touches both windows.
		keyPrefix := p.cfg.KeyPrefix + "rate:{" + name + "}:"
		a = newAccount(keyPrefix, p.cfg.All, p.cfg.Reports, p.shared)
		p.accounts.Add(name, a)
	}
	return a
}
