// Package refresh is the protocol by which pods share a single-use refresh
// token. docs/refresh.md explains it.
package refresh

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/metrics"
)

const (
	// Patience is a request's wait for a refresh. It outlasts a dead pod's lease.
	Patience = 20 * time.Second
	// Poll is the longest pause between looks at Redis, and between tries of a save.
	Poll = 250 * time.Millisecond
	// callTimeout is generous, because giving up on a token call may lose the grant.
	callTimeout = 40 * time.Second
)

// Memory is the grants that this pod holds.
type Memory interface {
	// Observe takes what a call to Redis that began at the uptime seen has found.
	Observe(user string, r *grant.Record, err error, seen time.Duration)
	// Hush puts off background refreshes of user's grant, and Hushed reports whether they are.
	Hush(user string)
	Hushed(user string) bool
}

// Config is what a Refresher is made from.
type Config struct {
	Records *records.Records
	Leases  lease.DB
	Memory  Memory
	// Call sends a refresh token to Harvest, once. If nil, refreshing is left to other pods.
	Call func(ctx context.Context, refreshToken string) (*oauth2.Token, error)
	// Open ends when the process begins to close, and Alive when it has. Between
	// the two, only work that may hold the last copy of a token goes on.
	Open, Alive context.Context
	Sched       sched.Scheduler
	Metrics     *metrics.Metrics
	Log         *slog.Logger
}

// A Refresher makes one process's refreshes, at most one at a time for each user.
type Refresher struct {
	Config
	draining atomic.Bool
	running  sched.Group
	// saveRetries keeps unsaved grants from taking up every connection to Redis.
	saveRetries chan struct{}

	mu      sync.Mutex
	flights map[string]*flight
}

// New returns a Refresher, and starts each of its series at zero.
func New(cfg Config) *Refresher {
	for _, t := range []Trigger{Ahead, Expired, Unauthorized, Sweep, Manual} {
		for _, result := range []grant.Result{grant.Success, grant.InvalidGrant, grant.InvalidClient, grant.Failure} {
			cfg.Metrics.Refreshes.WithLabelValues(string(t), string(result))
		}
	}
	rf := &Refresher{Config: cfg, flights: map[string]*flight{}, saveRetries: make(chan struct{}, 2)}
	for range cap(rf.saveRetries) {
		rf.saveRetries <- struct{}{}
	}
	return rf
}

// HasClient reports whether this process can refresh at all.
func (rf *Refresher) HasClient() bool { return rf.Call != nil }

// A flight is this process's one refresh of a user's grant. It belongs to no
// caller, since its token call may hold the only copy of the next refresh token.
type flight struct {
	user   string
	demand Demand

	// ready is closed once record and err are set. A flight whose save has
	// failed is ready, yet stays in Refresher.flights until the save lands.
	ready  chan struct{}
	record *grant.Record
	err    error

	// sent means that the refresh token was sent, and the outcome is not in Redis.
	sent atomic.Bool
	// unsaved means that Redis does not have the tokens in record.
	unsaved atomic.Bool
}

// Start refreshes user's grant in the background, if it is due.
func (rf *Refresher) Start(user string) {
	if rf.HasClient() && !rf.Memory.Hushed(user) {
		rf.launch(user, Demand{Trigger: Ahead})
	}
}

// launch returns user's flight, starting one for d if there is none. It returns
// nil once the process is closing.
func (rf *Refresher) launch(user string, d Demand) *flight {
	rf.mu.Lock()
	defer rf.mu.Unlock()
	if f := rf.flights[user]; f != nil || rf.Open.Err() != nil {
		return f
	}
	f := &flight{user: user, demand: d, ready: make(chan struct{})}
	rf.flights[user] = f
	rf.running.Go(rf.Sched, func() {
		r, err := rf.tend(f)
		rf.land(f, r, err)
	})
	return f
}

// land ends a flight and tells those who wait for it.
func (rf *Refresher) land(f *flight, r *grant.Record, err error) {
	if err != nil {
		rf.Memory.Hush(f.user)
		if f.demand.Trigger == Ahead {
			rf.Log.Debug("refresh put off", "user", f.user, "error", err)
		}
	}
	rf.mu.Lock()
	defer rf.mu.Unlock()
	delete(rf.flights, f.user)
	if f.unsaved.Load() {
		rf.Metrics.UnsavedGrants.Dec()
		return
	}
	f.record, f.err = r, err
	close(f.ready)
}

// Unsaved returns user's new tokens if Redis does not have them yet, or else nil.
func (rf *Refresher) Unsaved(user string) *grant.Record {
	rf.mu.Lock()
	defer rf.mu.Unlock()
	if f := rf.flights[user]; f != nil && f.unsaved.Load() {
		return f.record
	}
	return nil
}

// Ready says why idle grants should wait, if they should.
func (rf *Refresher) Ready() error {
	rf.mu.Lock()
	defer rf.mu.Unlock()
	for _, f := range rf.flights {
		if f.unsaved.Load() {
			return errUnsaved
		}
	}
	return nil
}

// Await returns user's record once all that can be done for d has been done. It
// waits no longer than patience.
func (rf *Refresher) Await(ctx context.Context, user string, d Demand, patience time.Duration) (*grant.Record, error) {
	giveUp := rf.Sched.Uptime() + patience
	for {
		f := rf.launch(user, d)
		if f == nil {
			return nil, records.ErrClosed
		}
		if !rf.Sched.Wait(ctx, f.ready, giveUp-rf.Sched.Uptime()) {
			if err := ctx.Err(); err != nil {
				return nil, err
			}
			return nil, ErrStillRefreshing
		}
		switch {
		case f.err != nil:
			return nil, f.err
		case f.record.Usable(rf.Records.Now()) && f.record.Access != d.Stale:
			return f.record, nil
		case f.unsaved.Load():
			// Until that save lands, nothing more can be refreshed.
			return nil, errUnsaved
		case f.demand == d:
			return f.record, nil
		}
		// That flight was for another demand, and did not meet this one.
	}
}

// Drain makes the Refresher send no more refresh tokens.
func (rf *Refresher) Drain() { rf.draining.Store(true) }

// Wait is for after Open has ended. It returns when the refreshes under way are
// saved or ctx ends, with the users whose new tokens may then be lost.
func (rf *Refresher) Wait(ctx context.Context) (users []string) {
	// A launch that saw Open still going is counted once the lock is free.
	rf.mu.Lock()
	idle := len(rf.flights) == 0
	rf.mu.Unlock()
	if rf.running.Wait(ctx, rf.Sched); idle {
		return nil
	}
	rf.mu.Lock()
	defer rf.mu.Unlock()
	for user, f := range rf.flights {
		if f.sent.Load() {
			users = append(users, user)
		}
	}
	slices.Sort(users)
	return users
}
