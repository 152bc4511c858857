package tokenstore

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/test/sim"
	"harvest-proxy/internal/test/testrig"
)

// A deployment is several Stores on one fake clock, with the database and the Harvest that they share.
//
// A real Redis cannot be told the time, so the database is the simulation's, which a contract test holds to Redis's
// behaviour. Harvest runs outside the synctest bubble, and the clock stands still while a call to it is under way.
type deployment struct {
	t       *testing.T
	harvest *fake.Harvest
	// tokenCalls counts the calls that pods have made, also those that an interceptor has kept from Harvest.
	tokenCalls atomic.Int64

	mu          sync.Mutex
	db          *sim.Memory
	interceptor tokenInterceptor
}

// A tokenInterceptor stands between the pods and the token endpoint. It runs on the fake clock.
type tokenInterceptor func(r *http.Request, next http.RoundTripper) (*http.Response, error)

// onFakeClock runs test in a synctest bubble.
func onFakeClock(t *testing.T, options fake.Options, test func(*testing.T, *deployment)) {
	h := fake.Start(options)
	t.Cleanup(h.Close)
	realNow := time.Now()
	synctest.Test(t, func(t *testing.T) {
		// The fake clock starts in the year 2000, long before the start of the process that uptimes count from.
		time.Sleep(time.Until(realNow))
		test(t, &deployment{t: t, harvest: h, db: sim.NewMemory(time.Now)})
	})
}

// interceptTokenCalls puts i before the token endpoint. Nil takes it away.
func (d *deployment) interceptTokenCalls(i tokenInterceptor) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.interceptor = i
}

// RoundTrip makes a token call.
func (d *deployment) RoundTrip(r *http.Request) (*http.Response, error) {
	d.tokenCalls.Add(1)
	d.mu.Lock()
	intercept := d.interceptor
	d.mu.Unlock()
	// An idle connection would keep the clock from moving.
	next := &http.Transport{DisableKeepAlives: true}
	if intercept == nil {
		return next.RoundTrip(r)
	}
	return intercept(r, next)
}

func (d *deployment) wantTokenCalls(want int64) {
	d.t.Helper()
	if got := d.tokenCalls.Load(); got != want {
		d.t.Errorf("%d token calls were made, want %d", got, want)
	}
}

// await waits until holds is true, for at most a minute on the fake clock.
func (d *deployment) await(what string, holds func() bool) {
	d.t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(250 * time.Millisecond) {
		if time.Now().After(deadline) {
			d.t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// A plainGrant is the part of a record that applications can read and write.
type plainGrant struct {
	AccessToken  string    `json:"access_token"`
	RefreshToken string    `json:"refresh_token,omitempty"`
	ExpiresAt    time.Time `json:"expires_at"`
}

// How long the access token of a new grant has left.
const (
	leftWhenExpired = -time.Minute
	leftWhenDue     = time.Hour
	leftWhenFresh   = 10 * time.Hour
)

// authorize returns a new grant for user.
func (d *deployment) authorize(user string, left time.Duration) plainGrant {
	tokens := d.harvest.Authorize(user)
	return plainGrant{AccessToken: tokens.AccessToken, RefreshToken: tokens.RefreshToken, ExpiresAt: time.Now().Add(left)}
}

// plant authorizes user, and writes the grant straight to Redis.
func (d *deployment) plant(user string, left time.Duration) plainGrant {
	g := d.authorize(user, left)
	record := secret.New(string(testrig.Must(json.Marshal(g))))
	d.mu.Lock()
	defer d.mu.Unlock()
	testrig.Must(d.db.Swap(d.t.Context(), records.Change{User: user, New: grant.Raw{Record: record}}))
	return g
}

// putDue stores n grants that are due, as a command would, and returns their users.
func (d *deployment) putDue(n int) (users []string) {
	command := d.startPod()
	for i := range n {
		user := fmt.Sprint("user", i)
		command.put(user, d.authorize(user, leftWhenDue))
		users = append(users, user)
	}
	if err := command.Close(d.t.Context()); err != nil {
		d.t.Fatal(err)
	}
	return users
}

func (d *deployment) read(user string) records.Value {
	d.mu.Lock()
	defer d.mu.Unlock()
	return testrig.Must(d.db.Read(d.t.Context(), user))[0]
}

func (d *deployment) stored(user string) (g plainGrant) {
	d.t.Helper()
	if err := json.Unmarshal([]byte(d.read(user).Raw.Record.Reveal()), &g); err != nil {
		d.t.Fatal(err)
	}
	return g
}

// awaitRefreshed waits until Redis holds a refreshed grant with a live refresh token for each user.
func (d *deployment) awaitRefreshed(users ...string) {
	d.t.Helper()
	d.await("every grant is refreshed", func() bool {
		return !slices.ContainsFunc(users, func(user string) bool {
			g := d.stored(user)
			return !d.harvest.RefreshTokenLives(g.RefreshToken) || time.Until(g.ExpiresAt) <= leftWhenFresh
		})
	})
}

// A testPod is one Store, with a connection to Redis that a test can interfere with.
type testPod struct {
	*Store
	d *deployment
	// A frozen pod's calls to Redis time out, and a read-only pod's writes are refused.
	frozen, readOnly atomic.Bool
	// distance is a time.Duration that each call to Redis takes in addition.
	distance atomic.Int64
}

// startPod returns a pod that does nothing until it is asked.
func (d *deployment) startPod() *testPod {
	p := &testPod{d: d}
	version, _ := harvest.APIVersionNamed("v2")
	oauth := &harvest.Client{
		APIVersion: version,
		AuthURL:    d.harvest.AuthURL,
		Application: func() harvest.Application {
			return harvest.Application{ID: d.harvest.ClientID, Secret: secret.New(d.harvest.ClientSecret)}
		},
		UserAgent: "test",
		Transport: d,
	}
	cfg := Config{
		// The client is required, but podDB takes its place.
		Redis:        &redis.Client{},
		Refresh:      oauth.Refresh,
		RefreshAhead: 4 * time.Hour,
		CacheTTL:     2 * time.Second,
	}
	p.Store = testrig.Must(newAdjusted(cfg, func(wiring *store.Config) { wiring.DB = podDB{p} }))
	d.t.Cleanup(func() {
		// The test's context has ended, so the pod gets no time to finish its work.
		_ = p.Close(d.t.Context())
		// The bubble must not end before the pod's goroutines have.
		time.Sleep(time.Minute)
	})
	return p
}

// startSweepingPods returns n pods that have made their first sweep.
func (d *deployment) startSweepingPods(n int, interval time.Duration) (pods []*testPod) {
	for range n {
		p := d.startPod()
		go p.Sweep(d.t.Context(), interval)
		pods = append(pods, p)
	}
	time.Sleep(time.Second)
	return pods
}

func (p *testPod) put(user string, g plainGrant) {
	parsed := testrig.Must(ParseGrant(testrig.Must(json.Marshal(g))))
	testrig.Must(p.Put(p.d.t.Context(), user, parsed))
}

func (p *testPod) state(user string) State {
	return testrig.Must(p.Status(p.d.t.Context(), user)).State
}

// token returns user's access token, which the pod must have.
func (p *testPod) token(user string) string {
	p.d.t.Helper()
	token, _, err := p.Token(p.d.t.Context(), user)
	if err != nil {
		p.d.t.Errorf("%s has no token: %v", user, err)
	}
	return token
}

func (p *testPod) wantToken(user, want string) {
	p.d.t.Helper()
	if p.token(user) != want {
		p.d.t.Errorf("%s got the wrong token", user)
	}
}

// wantError checks that asking for user's token gives one of the documented error codes.
func (p *testPod) wantError(user, code string) {
	p.d.t.Helper()
	_, _, err := p.Token(p.d.t.Context(), user)
	var coded interface{ ErrorCode() string }
	if !errors.As(err, &coded) || coded.ErrorCode() != code {
		p.d.t.Errorf("%s got the error %v, want %s", user, err, code)
	}
}

// callAtOnce makes n simultaneous calls, spread over the pods.
func callAtOnce(pods []*testPod, n int, call func(*testPod)) {
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() { call(pods[i%len(pods)]) })
	}
	calls.Wait()
}

// podDB is one pod's connection to the deployment's database.
type podDB struct{ pod *testPod }

// Whether a call to the database only reads.
const dbRead, dbWrite = false, true

// call makes one call to the database, unless the pod is frozen or may not write. Like a real call, it takes time.
func (db podDB) call(ctx context.Context, write bool, do func(*sim.Memory) error) error {
	latency := time.Millisecond + time.Duration(db.pod.distance.Load())
	if db.pod.frozen.Load() {
		latency = time.Second
	}
	if !sched.Sleep(ctx, sched.Real{}, latency) {
		return records.ErrClosed
	}
	refused := write && db.pod.readOnly.Load()
	if refused || db.pod.frozen.Load() {
		return records.ErrUnavailable
	}
	d := db.pod.d
	d.mu.Lock()
	defer d.mu.Unlock()
	return do(d.db)
}

func (db podDB) Read(ctx context.Context, users ...string) (values []records.Value, err error) {
	err = db.call(ctx, dbRead, func(m *sim.Memory) error {
		values, err = m.Read(ctx, users...)
		return err
	})
	return values, err
}

func (db podDB) Swap(ctx context.Context, c records.Change) (swapped bool, err error) {
	err = db.call(ctx, dbWrite, func(m *sim.Memory) error {
		swapped, err = m.Swap(ctx, c)
		return err
	})
	return swapped, err
}

func (db podDB) Delete(ctx context.Context, user, history string) (existed bool, err error) {
	err = db.call(ctx, dbWrite, func(m *sim.Memory) error {
		existed, err = m.Delete(ctx, user, history)
		return err
	})
	return existed, err
}

func (db podDB) Scan(ctx context.Context, at records.Position) (users []string, next records.Position, err error) {
	err = db.call(ctx, dbRead, func(m *sim.Memory) error {
		users, next, err = m.Scan(ctx, at)
		return err
	})
	return users, next, err
}

func (db podDB) UpdateIndex(ctx context.Context, entries []records.IndexEntry) error {
	return db.call(ctx, dbWrite, func(m *sim.Memory) error { return m.UpdateIndex(ctx, entries) })
}

func (db podDB) Claim(ctx context.Context, q records.Queue, cutoff, until time.Time, limit int) (users []string, err error) {
	err = db.call(ctx, dbWrite, func(m *sim.Memory) error {
		users, err = m.Claim(ctx, q, cutoff, until, limit)
		return err
	})
	return users, err
}

func (db podDB) Move(ctx context.Context, q records.Queue, user string, to time.Time) error {
	return db.call(ctx, dbWrite, func(m *sim.Memory) error { return m.Move(ctx, q, user, to) })
}

func (db podDB) HastenRechecks(ctx context.Context) error {
	return db.call(ctx, dbWrite, func(m *sim.Memory) error { return m.HastenRechecks(ctx) })
}

func (db podDB) Count(ctx context.Context) (counts records.Counts, err error) {
	err = db.call(ctx, dbRead, func(m *sim.Memory) error {
		counts, err = m.Count(ctx)
		return err
	})
	return counts, err
}

func (db podDB) ScanIndex(ctx context.Context, cursor uint64) (users []string, next uint64, err error) {
	err = db.call(ctx, dbRead, func(m *sim.Memory) error {
		users, next, err = m.ScanIndex(ctx, cursor)
		return err
	})
	return users, next, err
}

func (db podDB) AcquireLease(ctx context.Context, job lease.Job, owner string, ttl time.Duration) (s lease.Status, err error) {
	err = db.call(ctx, dbWrite, func(m *sim.Memory) error {
		s, err = m.AcquireLease(ctx, job, owner, ttl)
		return err
	})
	return s, err
}

func (db podDB) ReleaseLease(ctx context.Context, job lease.Job, owner string) error {
	return db.call(ctx, dbWrite, func(m *sim.Memory) error { return m.ReleaseLease(ctx, job, owner) })
}

func (db podDB) ReadSharedState(ctx context.Context) (value string, at time.Time, err error) {
	err = db.call(ctx, dbRead, func(m *sim.Memory) error {
		value, at, err = m.ReadSharedState(ctx)
		return err
	})
	return value, at, err
}

func (db podDB) SwapSharedState(ctx context.Context, old, next string) (swapped bool, err error) {
	err = db.call(ctx, dbWrite, func(m *sim.Memory) error {
		swapped, err = m.SwapSharedState(ctx, old, next)
		return err
	})
	return swapped, err
}

func (db podDB) SwapAll(ctx context.Context, changes []records.Change) (results []records.WriteResult) {
	err := db.call(ctx, dbWrite, func(m *sim.Memory) error {
		results = m.SwapAll(ctx, changes)
		return nil
	})
	if err != nil {
		return slices.Repeat([]records.WriteResult{{Err: err}}, len(changes))
	}
	return results
}

func (db podDB) Shard(context.Context, string) (string, error) { return "", nil }

func (db podDB) ListDeletions(ctx context.Context) (users []string, err error) {
	err = db.call(ctx, dbRead, func(m *sim.Memory) error {
		users, err = m.ListDeletions(ctx)
		return err
	})
	return users, err
}

func (db podDB) DeleteAll(ctx context.Context, deletions []records.Deletion) []records.WriteResult {
	results := make([]records.WriteResult, len(deletions))
	for i, d := range deletions {
		results[i].Written, results[i].Err = db.Delete(ctx, d.User, d.History)
	}
	return results
}
