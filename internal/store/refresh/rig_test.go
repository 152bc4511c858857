package refresh_test

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/editor"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/internal/test/sim"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

// How long an access token has left. Grants are due an hour before they expire.
const (
	fresh   = 10 * time.Hour
	due     = 30 * time.Minute
	expired = -time.Minute
)

var (
	onExpiry = refresh.Goal{Trigger: refresh.Expired}
	bySweep  = refresh.Goal{Trigger: refresh.Sweep}
	// on401 and byOperator want alice's first access token replaced.
	on401      = refresh.Goal{Trigger: refresh.Unauthorized, Stale: secret.New("alice-access-1")}
	byOperator = refresh.Goal{Trigger: refresh.Manual, Stale: secret.New("alice-access-1")}

	invalidGrant = grant.Response{Outcome: grant.InvalidGrant, Reason: "invalid_grant"}
	badGateway   = grant.Response{Outcome: grant.UnknownOutcome, Reason: "502"}
)

// A rig is a Redis and a token endpoint for pods to share, on a fake clock. Redis
// is the simulation's, which a contract test holds to the behaviour of the real one.
type rig struct {
	t     *testing.T
	began time.Time
	// operator is a pod for the test's own reads and writes.
	operator *pod

	mu    sync.Mutex
	redis *sim.Memory
	// sent lists the refresh tokens that have reached the endpoint.
	sent []string
	// endpoint responds to a refresh token. It starts as issueNext.
	endpoint func(ctx context.Context, token string) grant.Response
}

// run runs test on a fake clock.
func run(t *testing.T, test func(t *testing.T, r *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, began: time.Now(), redis: sim.NewMemory(time.Now), endpoint: issueNext}
		r.operator = r.newPod()
		test(t, r)
	})
}

// runCase is run for one row of a table.
func runCase(t *testing.T, name string, test func(t *testing.T, r *rig)) {
	t.Run(name, func(t *testing.T) { run(t, test) })
}

// issueNext exchanges USER-refresh-N for the tokens numbered N+1, and rejects any other token.
func issueNext(_ context.Context, token string) grant.Response {
	user, number, ok := strings.Cut(token, "-refresh-")
	if !ok {
		return invalidGrant
	}
	next := testrig.Must(strconv.Atoi(number)) + 1
	return grant.IssuedResponse(fmt.Sprint(user, "-access-", next), fmt.Sprint(user, "-refresh-", next), fresh)
}

func (r *rig) setEndpoint(endpoint func(ctx context.Context, token string) grant.Response) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.endpoint = endpoint
}

// respondWith makes the endpoint give response to every call.
func (r *rig) respondWith(response grant.Response) {
	r.setEndpoint(func(context.Context, string) grant.Response { return response })
}

// duringCall makes the endpoint run action before it issues tokens.
func (r *rig) duringCall(action func()) {
	r.setEndpoint(func(ctx context.Context, token string) grant.Response {
		action()
		return issueNext(ctx, token)
	})
}

// respondAfter makes the endpoint slow. A call that is cancelled first loses its response.
func (r *rig) respondAfter(delay time.Duration) {
	r.setEndpoint(func(ctx context.Context, token string) grant.Response {
		select {
		case <-time.After(delay):
			return issueNext(ctx, token)
		case <-ctx.Done():
			return grant.Response{Outcome: grant.UnknownOutcome, Reason: "no response"}
		}
	})
}

func (r *rig) exchange(ctx context.Context, token secret.Value) grant.Response {
	r.mu.Lock()
	r.sent = append(r.sent, token.Reveal())
	endpoint := r.endpoint
	r.mu.Unlock()
	return endpoint(ctx, token.Reveal())
}

func (r *rig) sentTokens() []string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.sent)
}

// put stores user's first tokens, of which the access token has this long left.
func (r *rig) put(user string, left time.Duration) {
	r.putTokens(user, user+"-access-1", user+"-refresh-1", left)
}

func (r *rig) putTokens(user, access, refreshToken string, left time.Duration) {
	tokens := grant.Tokens{Access: secret.New(access), Refresh: secret.New(refreshToken), ExpiresAt: time.Now().Add(left)}
	grants := editor.Editor{Records: r.operator.records, Cache: r.operator.cache, Shared: r.operator.shared}
	testrig.Must(grants.Put(context.Background(), user, tokens))
}

// edit changes user's stored record.
func (r *rig) edit(user string, change func(*grant.Record)) {
	_, _, err := r.operator.records.Update(context.Background(), user, func(stored *records.Stored) bool {
		change(&stored.Record)
		return true
	})
	if err != nil {
		r.t.Error(err)
	}
}

func (r *rig) stored(user string) *records.Stored {
	return testrig.Must(r.operator.records.Read(context.Background(), user))
}

func (r *rig) breaker() sharedstate.Breaker {
	state, _, err := sharedstate.Read(context.Background(), r.operator.conn)
	return testrig.Must(state.Breaker, err)
}

func (r *rig) elapsed() time.Duration { return time.Since(r.began) }

func (r *rig) wantSent(tokens ...string) {
	r.t.Helper()
	if sent := r.sentTokens(); !slices.Equal(sent, tokens) {
		r.t.Errorf("the endpoint got %q, want %q", sent, tokens)
	}
}

func (r *rig) wantStored(user, refreshToken string) {
	r.t.Helper()
	if got := r.stored(user).Refresh.Reveal(); got != refreshToken {
		r.t.Errorf("Redis has %q for %s, want %q", got, user, refreshToken)
	}
}

// wantNothingLeft checks that user has no lease, no SentAt and no permit from the breaker.
func (r *rig) wantNothingLeft(user string) {
	r.t.Helper()
	synctest.Wait()
	stored := r.stored(user)
	calls := r.breaker().Calls
	if stored.Leased || !stored.History.SentAt.IsZero() || len(calls) > 0 {
		r.t.Errorf("left behind: lease %v, SentAt %v, calls %v", stored.Leased, stored.History.SentAt, calls)
	}
}

// bubbleScheduler is the real Scheduler with an uptime that counts from a time on the fake clock.
type bubbleScheduler struct {
	sched.Real
	started time.Time
}

func (s bubbleScheduler) Uptime() time.Duration { return time.Since(s.started) }

// A pod is a Refresher with the real cache.
type pod struct {
	*refresh.Refresher
	t       *testing.T
	conn    *conn
	records *records.Records
	shared  *sharedstate.Client
	cache   *cache.Cache
	metrics *metrics.Metrics
	// beginClosing and finishClosing end Config.UntilClosing and Config.UntilClosed.
	beginClosing, finishClosing context.CancelFunc
}

func (r *rig) newPod(options ...func(*refresh.Config)) *pod {
	scheduler := bubbleScheduler{started: r.began.Add(-time.Hour)}
	clock := &sched.Clock{Sched: scheduler}
	log := slog.New(slog.DiscardHandler)
	untilClosed, finishClosing := context.WithCancel(context.Background())
	untilClosing, beginClosing := context.WithCancel(untilClosed)

	p := &pod{t: r.t, metrics: metrics.New(""), beginClosing: beginClosing, finishClosing: finishClosing}
	p.conn = &conn{Memory: r.redis, mu: &r.mu}
	p.shared = sharedstate.NewClient(p.conn, clock, p.metrics.BreakerOpen, log)
	p.records = &records.Records{
		DB: p.conn, Codec: testrig.Must(grant.NewCodec(nil)), RefreshAhead: time.Hour,
		EventDue: sched.NewSignal(), Clock: clock, Sched: scheduler, Log: log,
	}
	p.cache = testrig.Must(cache.New(100, p.records, p.metrics, func() {}))
	cfg := refresh.Config{
		Records: p.records, Shared: p.shared, DB: p.conn, Cache: p.cache,
		Exchange: r.exchange, OnRefreshed: func(string, *grant.Record) {},
		UntilClosing: untilClosing, UntilClosed: untilClosed, Sched: scheduler, Metrics: p.metrics, Log: log,
	}
	for _, option := range options {
		option(&cfg)
	}
	p.Refresher = refresh.New(cfg)
	r.t.Cleanup(func() {
		finishClosing()
		p.Wait(context.Background())
	})
	return p
}

func (p *pod) await(user string, goal refresh.Goal) (*grant.Record, error) {
	return p.Await(context.Background(), user, goal, refresh.WaitTimeout)
}

// wantAccess awaits goal, and checks the access token of the record that comes back.
func (p *pod) wantAccess(user string, goal refresh.Goal, want string) *grant.Record {
	p.t.Helper()
	record, err := p.await(user, goal)
	if err != nil {
		p.t.Errorf("%s for %s: %v", goal.Trigger, user, err)
		return &grant.Record{}
	}
	if got := record.Access.Reveal(); got != want {
		p.t.Errorf("%s for %s gives %q, want %q", goal.Trigger, user, got, want)
	}
	return record
}

// countedCalls reads the pod's metric of token calls.
func (p *pod) countedCalls(trigger refresh.Trigger, result string) float64 {
	page := httptest.NewRecorder()
	p.metrics.Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return testrig.Sum(page.Body.String(), fmt.Sprintf("harvest_proxy_refreshes_total{result=%q,trigger=%q}", result, trigger))
}

// pollSharedState reads and writes the shared state, as a pod's upkeep does.
func (p *pod) pollSharedState() {
	err := p.shared.Update(context.Background(), func(*sharedstate.State, time.Time) bool { return true })
	if err != nil {
		p.t.Error(err)
	}
}

// A fault is what goes wrong with one call to Redis.
type fault int

const (
	noFault fault = iota
	// requestLost fails the call before Redis acts on it, and responseLost afterwards.
	requestLost
	responseLost
)

// A conn is one pod's connection to Redis. It overrides the methods that a refresh uses.
type conn struct {
	*sim.Memory
	// mu is the rig's. It guards Memory and hook.
	mu *sync.Mutex
	// hook runs before each call with the name of the method, and says what happens to the call.
	hook func(method string) fault
}

func (c *conn) setHook(hook func(method string) fault) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.hook = hook
}

func (c *conn) disconnect() { c.setHook(func(string) fault { return requestLost }) }

func (c *conn) reconnect() { c.setHook(nil) }

// onNext runs hook for the next call of method only.
func (c *conn) onNext(method string, hook func() fault) {
	c.setHook(func(called string) fault {
		if called != method {
			return noFault
		}
		c.setHook(nil)
		return hook()
	})
}

func call[T any](ctx context.Context, c *conn, method string, act func() (T, error)) (T, error) {
	var zero T
	if ctx.Err() != nil {
		return zero, records.ErrClosed
	}
	c.mu.Lock()
	hook := c.hook
	c.mu.Unlock()
	fate := noFault
	if hook != nil {
		fate = hook(method)
	}
	if fate == requestLost {
		return zero, records.ErrUnavailable
	}

	c.mu.Lock()
	defer c.mu.Unlock()
	result, err := act()
	if fate == responseLost {
		return zero, records.ErrUnavailable
	}
	return result, err
}

func callForError(ctx context.Context, c *conn, method string, act func() error) error {
	_, err := call(ctx, c, method, func() (struct{}, error) { return struct{}{}, act() })
	return err
}

func (c *conn) Read(ctx context.Context, users ...string) ([]records.Value, error) {
	return call(ctx, c, "Read", func() ([]records.Value, error) { return c.Memory.Read(ctx, users...) })
}

func (c *conn) Swap(ctx context.Context, change records.Change) (bool, error) {
	return call(ctx, c, "Swap", func() (bool, error) { return c.Memory.Swap(ctx, change) })
}

func (c *conn) Delete(ctx context.Context, user, history string) (bool, error) {
	return call(ctx, c, "Delete", func() (bool, error) { return c.Memory.Delete(ctx, user, history) })
}

func (c *conn) UpdateIndex(ctx context.Context, entries []records.IndexEntry) error {
	return callForError(ctx, c, "UpdateIndex", func() error { return c.Memory.UpdateIndex(ctx, entries) })
}

func (c *conn) HastenRechecks(ctx context.Context) error {
	return callForError(ctx, c, "HastenRechecks", func() error { return c.Memory.HastenRechecks(ctx) })
}

func (c *conn) AcquireLease(ctx context.Context, job lease.Job, owner string, ttl time.Duration) (lease.Status, error) {
	return call(ctx, c, "AcquireLease", func() (lease.Status, error) { return c.Memory.AcquireLease(ctx, job, owner, ttl) })
}

func (c *conn) ReleaseLease(ctx context.Context, job lease.Job, owner string) error {
	return callForError(ctx, c, "ReleaseLease", func() error { return c.Memory.ReleaseLease(ctx, job, owner) })
}

func (c *conn) ReadSharedState(ctx context.Context) (string, time.Time, error) {
	value, err := call(ctx, c, "ReadSharedState", func() (string, error) {
		value, _, err := c.Memory.ReadSharedState(ctx)
		return value, err
	})
	return value, time.Now(), err
}

func (c *conn) SwapSharedState(ctx context.Context, old, next string) (bool, error) {
	return call(ctx, c, "SwapSharedState", func() (bool, error) { return c.Memory.SwapSharedState(ctx, old, next) })
}
