package refresh

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/metrics"
)

const (
	// WaitTimeout is how long a request waits for a refresh. It outlasts a dead pod's lease.
	WaitTimeout = 20 * time.Second
	// PollInterval is the longest pause between two polls of Redis, and the pause between two tries of a save.
	PollInterval = 250 * time.Millisecond
	// firstPollInterval is the first pause between polls. Each one after it is twice as long, up to PollInterval.
	firstPollInterval = PollInterval / 16
)

// A DB is the part of Redis that the protocol uses, besides the records and the shared state.
type DB interface {
	lease.DB
	// HastenRechecks makes the recheck of every grant that needs reauthorization due at once.
	HastenRechecks(ctx context.Context) error
}

// A Cache is the grants that this pod holds in memory.
type Cache interface {
	// Sync returns what Redis has for user, after writing back any later state that the
	// pod holds. It fails for as long as the pod holds tokens that it cannot save.
	Sync(ctx context.Context, user string) (*records.Stored, error)
	// Save puts new tokens in the cache, which keeps them until Redis has them, and then calls Sync.
	Save(ctx context.Context, user string, record *grant.Record) (*records.Stored, error)
	// Observe gives the cache a record that Redis has returned. began is the uptime at which that call began.
	Observe(user string, record *grant.Record, began time.Duration)
	// Unsaved returns the users whose tokens could not be written to Redis.
	Unsaved() []string
	// BackOff keeps requests from starting background refreshes of user's grant for a moment.
	BackOff(user string)
}

// Config is what a Refresher is made from.
type Config struct {
	Records *records.Records
	Shared  *sharedstate.Client
	DB      DB
	Cache   Cache

	// Exchange sends a refresh token to Harvest, and must never repeat the request.
	// If it is nil, refreshing is left to other pods.
	Exchange func(ctx context.Context, refreshToken secret.Value) grant.Response
	// CheckAccessToken reports whether Harvest accepts an access token. If it is nil, none is checked.
	CheckAccessToken func(ctx context.Context, accessToken secret.Value) (accepted bool, err error)
	// OnRefreshed runs when new tokens have been saved, except after a Manual refresh that is not Bulk. It must not block.
	OnRefreshed func(user string, record *grant.Record)

	// UntilClosing ends when the process begins to close. It is the context of work that is safe to abandon.
	UntilClosing context.Context
	// UntilClosed ends when the process has closed. It is the context of work that
	// may hold the only copy of a token, and of work that other pods wait for.
	UntilClosed context.Context

	Sched   sched.Scheduler
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// A Refresher makes one process's refreshes, at most one at a time for each user.
type Refresher struct {
	cfg       *Config
	admission *admission
	sender    *sender
	protocol  *protocol
	// running is all the work that Wait waits for.
	running sched.WaitGroup
	// probing means that this process has a probe under way.
	probing atomic.Bool
	// beginDraining ends protocol.untilDraining.
	beginDraining context.CancelFunc

	mu    sync.Mutex
	tasks map[string]*task // by user
}

// New returns a Refresher, and starts each series of its metric at zero.
func New(cfg Config) *Refresher {
	for _, trigger := range []Trigger{Ahead, Expired, Unauthorized, Sweep, Manual, Recheck, Probe} {
		for _, result := range []string{resultSuccess, resultInvalidGrant, resultInvalidClient, resultError} {
			cfg.Metrics.Refreshes.WithLabelValues(string(trigger), result)
		}
	}
	reauth := &reauthTracker{Config: &cfg}
	untilDraining, beginDraining := context.WithCancel(cfg.UntilClosing)
	rf := &Refresher{cfg: &cfg, beginDraining: beginDraining, tasks: map[string]*task{}}
	permits := &permitPoller{
		shared:        cfg.Shared,
		sched:         cfg.Sched,
		untilDraining: untilDraining,
		untilClosing:  cfg.UntilClosing,
		probeIfDue:    rf.ProbeIfDue,
	}
	rf.admission = &admission{shared: cfg.Shared, clock: cfg.Records.Clock, sched: cfg.Sched, permits: permits}
	rf.sender = newSender(&cfg, rf.admission, reauth, &rf.running)
	rf.protocol = &protocol{
		Config:        &cfg,
		queue:         &queue{sched: cfg.Sched},
		admission:     rf.admission,
		sender:        rf.sender,
		reauth:        reauth,
		running:       &rf.running,
		untilDraining: untilDraining,
	}
	return rf
}

// HasClient reports whether this process has an OAuth client, without which it cannot refresh.
func (rf *Refresher) HasClient() bool { return rf.cfg.Exchange != nil }

// Ready returns nil if the sweep may refresh grants now, or else the reason why not. It does not call Redis.
func (rf *Refresher) Ready() error {
	// While new tokens cannot be saved, more refreshes would only put more grants at risk.
	if len(rf.cfg.Cache.Unsaved()) > 0 {
		return errUnsaved
	}
	return rf.admission.precheck(sharedstate.Background)
}

// Start refreshes user's grant in the background, if it is due.
func (rf *Refresher) Start(user string) {
	if rf.HasClient() && !rf.protocol.draining() && rf.admission.precheck(sharedstate.Background) == nil {
		rf.joinOrStart(user, Goal{Trigger: Ahead})
	}
}

// Await does all that can be done for goal, and returns user's record as it stands
// afterwards. If that has no new token, ExplainNoToken gives the reason. Await waits
// no longer than timeout, or twice that during a takeover. Neither the
// timeout nor the end of ctx stops the refresh.
func (rf *Refresher) Await(ctx context.Context, user string, goal Goal, timeout time.Duration) (*grant.Record, error) {
	s := rf.cfg.Sched
	deadline := s.Uptime() + timeout
	for {
		t := rf.joinOrStart(user, goal)
		if t == nil {
			return nil, records.ErrClosed
		}
		ready := s.Wait(ctx, t.ready, deadline-s.Uptime())
		if !ready && t.takingOver.Load() {
			ready = s.Wait(ctx, t.ready, deadline+timeout-s.Uptime())
		}

		switch {
		case !ready && ctx.Err() != nil:
			return nil, ctx.Err()
		case !ready:
			return nil, ErrStillRefreshing
		case problem.Is(t.err, problem.RefreshFailed) && t.goal.callKind() != goal.callKind():
			// What held back another kind of call, such as one in the background, need not hold back this one.
			continue
		case errors.Is(t.err, records.ErrClosed) && t.goal != goal:
			// A draining pod has refused another caller's goal. The stored token may still meet this one.
			continue
		case t.err != nil:
			return nil, t.err
		case t.record.Usable(rf.cfg.Records.Now()) && t.record.Access != goal.Stale:
			return t.record, nil
		case t.unsaved:
			// The grant cannot be refreshed again until that save has succeeded.
			return nil, errUnsaved
		case t.goal == goal:
			return t.record, nil
		}
		// The task had another caller's goal and did not meet this one, so start another.
	}
}

// joinOrStart returns user's running task, or else starts one for goal. Once the
// process is closing, it returns nil instead of starting one.
func (rf *Refresher) joinOrStart(user string, goal Goal) *task {
	rf.mu.Lock()
	defer rf.mu.Unlock()
	if t := rf.tasks[user]; t != nil {
		if t.goal.callKind() == sharedstate.Background && goal.awaited() {
			// Await then starts another task, which does not queue behind the background ones.
			t.stopQueuing()
		}
		return t
	}
	if rf.cfg.UntilClosing.Err() != nil {
		return nil
	}
	t := &task{user: user, goal: goal, ready: make(chan struct{})}
	t.whileQueuing, t.stopQueuing = context.WithCancel(rf.protocol.untilDraining)
	rf.tasks[user] = t
	rf.running.Go(rf.cfg.Sched, func() { rf.runTask(t) })
	return t
}

func (rf *Refresher) runTask(t *task) {
	defer t.stopQueuing()
	record, err := rf.protocol.run(t)
	if err != nil {
		rf.cfg.Cache.BackOff(t.user)
		rf.cfg.Log.Debug("refresh put off", "user", t.user, "error", err)
	}
	rf.mu.Lock()
	defer rf.mu.Unlock()
	delete(rf.tasks, t.user)
	t.finish(record, err)
}

// ProbeIfDue starts a round of probes in the background, if the breaker wanted
// one when the pod last read it. sharedstate.Breaker describes the rounds.
func (rf *Refresher) ProbeIfDue() {
	state := rf.cfg.Shared.Recent()
	suspect, due := state.Breaker.ProbeDue(rf.cfg.Records.Now())
	if !due || !rf.HasClient() || rf.protocol.draining() {
		return
	}
	alreadyProbing := rf.probing.Swap(true)
	if alreadyProbing {
		return
	}
	rf.running.Go(rf.cfg.Sched, func() {
		defer rf.probing.Store(false)
		if suspect != "" {
			// The outcome goes to the breaker, which admits the second probe only if it is still needed.
			_, _ = rf.Await(rf.cfg.UntilClosing, suspect, Goal{Trigger: Probe}, CallTimeout)
		}
		rf.sender.probeWithMadeUpToken()
	})
}

// Drain makes the Refresher send no more refresh tokens. Refreshes that have sent theirs go on. The others stop
// waiting for a turn or a permit and release their leases, but still wait for a refresh that another pod is making.
func (rf *Refresher) Drain() { rf.beginDraining() }

// Wait waits until the refreshes under way have ended, or ctx has. It returns the
// users whose new tokens may be lost if the process exits. Call it after UntilClosing has ended.
func (rf *Refresher) Wait(ctx context.Context) (atRisk []string) {
	// A joinOrStart that saw the process still open may not have added its task to
	// running yet. It holds the lock until it has, so this call is made only to wait for that lock.
	rf.usersAtRisk()
	rf.running.Wait(ctx, rf.cfg.Sched)
	return rf.usersAtRisk()
}

// usersAtRisk returns the users whose refresh token has been sent, and whose new tokens are not saved yet.
func (rf *Refresher) usersAtRisk() []string {
	rf.mu.Lock()
	defer rf.mu.Unlock()
	var users []string
	for user, t := range rf.tasks {
		if t.tokenSent.Load() {
			users = append(users, user)
		}
	}
	return users
}
