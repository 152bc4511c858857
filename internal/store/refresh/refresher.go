// Package refresh is the protocol by which pods share a single-use refresh
// token. docs/refresh.md explains it.
package refresh

import (
	"cmp"
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/fleet"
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

// A DB is the part of Redis that the protocol uses, besides the records and the board.
type DB interface {
	lease.DB
	// HastenRechecks makes the check of every mark due at once.
	HastenRechecks(ctx context.Context) error
}

// Memory is the grants that this pod holds.
type Memory interface {
	// Sync returns user's state, after writing back any later one that the pod holds.
	// It fails for as long as the pod holds tokens that Redis should have and has not.
	Sync(ctx context.Context, user string) (*records.Stored, error)
	// Save holds new tokens until Redis has them, and then is Sync.
	Save(ctx context.Context, user string, r *grant.Record) (*records.Stored, error)
	// Observe takes what a call to Redis that began at the uptime seen has found.
	Observe(user string, r *grant.Record, seen time.Duration)
	// Unsaved returns the users whose tokens could not be written to Redis.
	Unsaved() []string
	// Hush puts off background refreshes of user's grant for a moment.
	Hush(user string)
}

// Config is what a Refresher is made from.
type Config struct {
	Records *records.Records
	Board   *fleet.Board
	DB      DB
	Memory  Memory
	// Call sends a refresh token to Harvest, once. If nil, refreshing is left to other pods.
	Call func(ctx context.Context, refreshToken secret.Value) grant.Reply
	// Identify reports whether Harvest accepts an access token. If nil, none is checked.
	Identify func(ctx context.Context, accessToken secret.Value) (accepted bool, err error)
	// Refreshed is told of each grant whose new tokens are saved, unless an operator waits for that one grant. It must not block.
	Refreshed func(user string, r *grant.Record)
	// Open ends when the process begins to close, and Alive when it has. Between
	// the two, only work that may hold the last copy of a token goes on.
	Open, Alive context.Context
	Sched       sched.Scheduler
	Metrics     *metrics.Metrics
	Log         *slog.Logger
}

// A Refresher makes one process's refreshes, at most one at a time for each user.
type Refresher struct {
	cfg      *Config
	protocol *protocol
	running  sched.Group
	probing  atomic.Bool

	mu      sync.Mutex
	flights map[string]*flight
}

// New returns a Refresher, and starts each of its series at zero.
func New(cfg Config) *Refresher {
	for _, t := range []Trigger{Ahead, Expired, Unauthorized, Sweep, Manual, Recheck, Probe} {
		for _, result := range []string{resultSuccess, resultInvalidGrant, resultInvalidClient, resultError} {
			cfg.Metrics.Refreshes.WithLabelValues(string(t), result)
		}
	}
	rf := &Refresher{cfg: &cfg, flights: map[string]*flight{}}
	g, m := &gate{board: cfg.Board, sched: cfg.Sched, probe: rf.Probe}, &marks{Config: &cfg}
	s := &sender{Config: &cfg, gate: g, marks: m, running: &rf.running, saveRetries: make(chan struct{}, 2)}
	for range cap(s.saveRetries) {
		s.saveRetries <- struct{}{}
	}
	rf.protocol = &protocol{Config: &cfg, gate: g, sender: s, marks: m}
	return rf
}

// HasClient reports whether this process can refresh at all.
func (rf *Refresher) HasClient() bool { return rf.cfg.Call != nil }

// Ready says why idle grants should wait, if they should. It asks Redis nothing.
func (rf *Refresher) Ready() error {
	// Sending more tokens would only put more at risk.
	if len(rf.cfg.Memory.Unsaved()) > 0 {
		return errUnsaved
	}
	return rf.protocol.gate.shut(fleet.Idle)
}

// Start refreshes user's grant in the background, if it is due.
func (rf *Refresher) Start(user string) {
	if rf.HasClient() && rf.protocol.gate.shut(fleet.Idle) == nil {
		rf.launch(user, Demand{Trigger: Ahead})
	}
}

// Probe looks for the end of an incident in the background, if the board has lately asked for that.
func (rf *Refresher) Probe() {
	recent := rf.cfg.Board.Recent()
	user, due := recent.Breaker.ProbeDue(rf.cfg.Records.Now())
	if !due || !rf.HasClient() || rf.cfg.Open.Err() != nil || rf.protocol.draining.Load() || rf.probing.Swap(true) {
		return
	}
	rf.running.Go(rf.cfg.Sched, func() {
		defer rf.probing.Store(false)
		if user != "" {
			// The breaker hears of the outcome, and says whether the second probe is needed.
			_, _ = rf.Await(rf.cfg.Open, user, Demand{Trigger: Probe}, callTimeout)
		}
		rf.protocol.sender.probe()
	})
}

// launch returns user's flight, starting one for d if there is none. It returns
// nil once the process is closing.
func (rf *Refresher) launch(user string, d Demand) *flight {
	rf.mu.Lock()
	defer rf.mu.Unlock()
	if f := rf.flights[user]; f != nil || rf.cfg.Open.Err() != nil {
		return f
	}
	f := &flight{user: user, demand: d, ready: make(chan struct{})}
	rf.flights[user] = f
	rf.running.Go(rf.cfg.Sched, func() {
		r, err := rf.protocol.tend(f)
		if err != nil {
			rf.cfg.Memory.Hush(user)
			rf.cfg.Log.Debug("refresh put off", "user", user, "error", err)
		}
		rf.mu.Lock()
		defer rf.mu.Unlock()
		delete(rf.flights, user)
		f.land(r, err)
	})
	return f
}

// Await returns user's record once all that can be done for d has been done. It
// waits no longer than patience, or twice that for a takeover.
func (rf *Refresher) Await(ctx context.Context, user string, d Demand, patience time.Duration) (*grant.Record, error) {
	s := rf.cfg.Sched
	giveUp := s.Uptime() + patience
	for {
		f := rf.launch(user, d)
		if f == nil {
			return nil, records.ErrClosed
		}
		ready := s.Wait(ctx, f.ready, giveUp-s.Uptime()) || f.watching.Load() && s.Wait(ctx, f.ready, giveUp+patience-s.Uptime())
		switch {
		case !ready:
			return nil, cmp.Or(ctx.Err(), error(ErrStillRefreshing))
		case f.err != nil && f.demand.kind() != d.kind() && problem.Is(f.err, problem.RefreshFailed):
			// What put off a call that nobody waited for need not put off this one.
			continue
		case f.err != nil:
			return nil, f.err
		case f.record.Usable(rf.cfg.Records.Now()) && f.record.Access != d.Stale:
			return f.record, nil
		case f.unsaved:
			// Until that save lands, nothing more can be refreshed.
			return nil, errUnsaved
		case f.demand == d:
			return f.record, nil
		}
		// That flight was for another demand, and did not meet this one.
	}
}

// Drain makes the Refresher send no more refresh tokens.
func (rf *Refresher) Drain() { rf.protocol.draining.Store(true) }

// Wait is for after Open has ended. It returns when the refreshes under way are
// saved or ctx ends, with the users whose new tokens may then be lost.
func (rf *Refresher) Wait(ctx context.Context) (users []string) {
	// A launch that saw Open still going is counted once sent has had the lock.
	rf.sent()
	rf.running.Wait(ctx, rf.cfg.Sched)
	return rf.sent()
}

func (rf *Refresher) sent() (users []string) {
	rf.mu.Lock()
	defer rf.mu.Unlock()
	for user, f := range rf.flights {
		if f.sent.Load() {
			users = append(users, user)
		}
	}
	return users
}
