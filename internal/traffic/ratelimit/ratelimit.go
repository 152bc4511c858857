// Package ratelimit keeps the requests of all pods together within Harvest's rate
// limits, and gives callers equal shares of them.
//
// Each account has a sliding window for each limit: one for all calls, and one for
// reports. A window has a fixed number of slots. A request may be sent once it has
// taken a slot in each window that applies, and a slot is free again a period later.
// A request that finds no free slot joins the window's queue, is told when to expect its
// turn, and asks again then. waiters.go says how it learns of a change meanwhile.
// No pod wakes another's requests, so pods need not talk to each other.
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
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/metrics"
)

// maxAccounts bounds the accounts whose windows a pod remembers.
const maxAccounts = 4096

func queueFull(wait time.Duration) error {
	return &problem.Error{
		Code:       problem.Overloaded,
		RetryAfter: wait,
		Message: "Too many requests are waiting for this account's rate limit. " +
			"Send fewer at a time, and try again after Retry-After seconds.",
	}
}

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
	// sequence orders the requests that arrived at the same instant.
	sequence uint64
	set      *windowSet
}

// lastSequence is the sequence of the newest request.
var lastSequence atomic.Uint64

func newRequest(set *windowSet, caller string, arrived time.Time) *request {
	// A uint64 has at most 13 digits in base 36.
	var buffer [13]byte
	id := strconv.AppendUint(buffer[:0], rand.Uint64(), 36)
	sequence := lastSequence.Add(1)
	return &request{name: string(id) + " " + caller, caller: caller, arrived: arrived, sequence: sequence, set: set}
}

// after reports whether r comes after other in order of arrival. A window's queue and the waiters both go by it.
// If they disagreed, the request whose turn is next could sleep on while those behind it are woken.
func (r *request) after(other *request) bool {
	if r.arrived.Equal(other.arrived) {
		return r.sequence > other.sequence
	}
	return r.arrived.After(other.arrived)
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
		shared:   newSharedWindows(cfg.Redis, cfg.Metrics.StoreErrors, cfg.Log),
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
	wait, err := p.enqueue(r, p.cfg.MaxWait-waitedBefore)
	if wait == 0 || err != nil {
		return 0, err
	}
	err = p.awaitTurn(ctx, r, wait)
	return time.Since(began), err
}

// enqueue is r's first attempt. It returns what tryAcquire does.
func (p *Pacer) enqueue(r *request, timeout time.Duration) (time.Duration, error) {
	leastWait, hasRoom := r.set.prospects(r)
	if leastWait > max(timeout, 0) {
		return 0, rateLimited(leastWait)
	}
	if hasRoom {
		return p.tryAcquire(r, timeout)
	}

	// With no room to wait, the request can only take a slot that is free.
	wait := leastWait
	if wait == 0 {
		wait = p.attempt(attempt{request: r, timeout: 0})
	}
	switch {
	case wait == 0:
		return 0, nil
	case wait > timeout:
		return 0, rateLimited(wait)
	}
	return 0, queueFull(wait)
}

// awaitTurn tries to acquire until r has its slots, is refused, or ctx ends. r is in the queue, and its turn
// is expected after wait.
func (p *Pacer) awaitTurn(ctx context.Context, r *request, wait time.Duration) error {
	w := r.set.startWaiting(r)
	if w == nil {
		p.leave(r)
		return queueFull(wait)
	}
	defer r.set.stopWaiting(w)
	for wait > 0 {
		err := w.sleep(ctx, wait)
		if err != nil {
			p.leave(r)
			return err
		}
		wait, err = p.tryAcquire(r, p.cfg.MaxWait-time.Since(r.arrived))
		if err != nil {
			return err
		}
	}
	return nil
}

// leave takes r out of the queue at once, so that the requests behind it move up.
func (p *Pacer) leave(r *request) {
	p.attempt(attempt{request: r, timeout: leaveQueue})
}

// tryAcquire takes r's slots and returns zero, or else keeps r's place in the queue and
// returns the time until its turn. If that is beyond timeout, r leaves the queue and is refused.
func (p *Pacer) tryAcquire(r *request, timeout time.Duration) (time.Duration, error) {
	if timeout != leaveQueue {
		// A request that has run out of time may still take a slot that is free.
		timeout = max(timeout, 0)
	}
	wait := p.attempt(attempt{request: r, timeout: timeout})
	if wait > timeout {
		return 0, rateLimited(wait)
	}
	return wait, nil
}

// attempt runs a in Redis, or against the pod's own windows if Redis is down. It returns the time until a's turn.
func (p *Pacer) attempt(a attempt) time.Duration {
	wait, ok := p.shared.tryAcquire(a)
	if !ok {
		return a.set.tryAcquireLocally(a)
	}
	a.set.recordShared(a, wait)
	return wait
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
		a = newAccount(keyPrefix, p.cfg.All, p.cfg.Reports)
		p.accounts.Add(name, a)
	}
	return a
}
