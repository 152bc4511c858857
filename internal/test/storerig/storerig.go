// Package storerig runs the parts of the token store on a Redis of their own, for the tests of
// those parts. A test can make calls to Redis fail, and can move a pod's uptime forward.
package storerig

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

// Every pod has these settings, unless the test changes them.
const (
	RefreshAhead = time.Hour
	CacheTTL     = time.Hour
)

// A Pod is one process's token store. Its token endpoint rejects the refresh
// token "revoked", and exchanges any other for "access-N" and "refresh-N".
type Pod struct {
	*store.Parts
	DB   *DB
	Time *Time
	Logs *testrig.Buffer
	// TokenCalls counts the calls to the token endpoint.
	TokenCalls atomic.Int64

	t       testing.TB
	metrics *metrics.Metrics
}

// NewPod returns a pod on r, which is closed at the test's end. Its keys have no prefix.
func NewPod(t testing.TB, r *testrig.Redis, adjust ...func(*store.Config)) *Pod {
	p := &Pod{
		DB:      &DB{DB: redisdb.New(redisdb.Config{Redis: r.Client})},
		Time:    &Time{},
		Logs:    &testrig.Buffer{},
		t:       t,
		metrics: metrics.New(""),
	}
	cfg := store.Config{
		DB:                p.DB,
		Sched:             p.Time,
		Codec:             testrig.Must(grant.NewCodec(nil)),
		CacheSize:         cache.MaxGrants,
		WatchBatchSize:    upkeep.WatchBatchSize,
		OnlyUpkeepWatches: true,
		Refresh:           p.exchange,
		RefreshAhead:      RefreshAhead,
		CacheTTL:          CacheTTL,
		Metrics:           p.metrics,
		Log:               slog.New(slog.NewTextHandler(p.Logs, nil)),
	}
	for _, change := range adjust {
		change(&cfg)
	}
	p.Parts = testrig.Must(store.New(cfg))
	t.Cleanup(func() {
		// The test's context has ended, so this waits for nothing, and a test may leave grants unsaved.
		_ = p.Close(t.Context())
	})
	return p
}

// WithKeys makes a pod encrypt with the first of the keys, and decrypt with all.
func WithKeys(keys ...[]byte) func(*store.Config) {
	return func(cfg *store.Config) { cfg.Codec = testrig.Must(grant.NewCodec(keys)) }
}

func (p *Pod) exchange(_ context.Context, refreshToken secret.Value) grant.Response {
	n := p.TokenCalls.Add(1)
	if refreshToken.Reveal() == "revoked" {
		return grant.Response{Outcome: grant.InvalidGrant, Reason: "invalid_grant"}
	}
	return grant.IssuedResponse(fmt.Sprint("access-", n), fmt.Sprint("refresh-", n), 24*time.Hour)
}

// Tokens returns tokens whose access token expires after the given time, which may be negative.
func Tokens(access, refresh string, expiresIn time.Duration) grant.Tokens {
	return grant.Tokens{Access: secret.New(access), Refresh: secret.New(refresh), ExpiresAt: time.Now().Add(expiresIn)}
}

// Fresh returns tokens that are far from due.
func Fresh(access string) grant.Tokens { return Tokens(access, "refresh-of-"+access, 24*time.Hour) }

// Put stores tokens as user's grant.
func (p *Pod) Put(user string, tokens grant.Tokens) *grant.Record {
	return testrig.Must(p.Editor.Put(p.t.Context(), user, tokens))
}

// Stored returns user's state in Redis.
func (p *Pod) Stored(user string) *records.Stored {
	return testrig.Must(p.Records.Read(p.t.Context(), user))
}

// Metric adds up the pod's series that start with name, which may include labels and leaves out "harvest_proxy_".
func (p *Pod) Metric(name string) float64 {
	page := httptest.NewRecorder()
	p.metrics.Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/metrics", nil))
	return testrig.Sum(page.Body.String(), "harvest_proxy_"+name)
}

// A DB is a pod's way to Redis, with switches for failures.
type DB struct {
	store.DB
	// FailReads and FailWrites make the reads or the writes of records fail.
	FailReads, FailWrites atomic.Bool
	// Reads counts the round trips that read records.
	Reads atomic.Int64
	// BeforeWrite and BeforeIndex, if set, run before each write of records and each update of the index.
	BeforeWrite, BeforeIndex func()
}

// Read implements records.DB.
func (db *DB) Read(ctx context.Context, users ...string) ([]records.Value, error) {
	db.Reads.Add(1)
	if db.FailReads.Load() {
		return nil, records.ErrUnavailable
	}
	return db.DB.Read(ctx, users...)
}

// Swap implements records.DB.
func (db *DB) Swap(ctx context.Context, change records.Change) (bool, error) {
	if db.BeforeWrite != nil {
		db.BeforeWrite()
	}
	if db.FailWrites.Load() {
		return false, records.ErrUnavailable
	}
	return db.DB.Swap(ctx, change)
}

// SwapAll implements records.DB.
func (db *DB) SwapAll(ctx context.Context, changes []records.Change) []records.WriteResult {
	if db.BeforeWrite != nil {
		db.BeforeWrite()
	}
	if db.FailWrites.Load() {
		return slices.Repeat([]records.WriteResult{{Err: records.ErrUnavailable}}, len(changes))
	}
	return db.DB.SwapAll(ctx, changes)
}

// UpdateIndex implements records.DB.
func (db *DB) UpdateIndex(ctx context.Context, entries []records.IndexEntry) error {
	if db.BeforeIndex != nil {
		db.BeforeIndex()
	}
	return db.DB.UpdateIndex(ctx, entries)
}

// Time is real time, except that a test can move the uptime forward.
type Time struct {
	sched.Real
	// OnSleep, if set, replaces each plain sleep: the uptime jumps to the sleep's end, and OnSleep is called.
	OnSleep func()
	skipped atomic.Int64
}

// Advance moves the uptime forward.
func (t *Time) Advance(d time.Duration) { t.skipped.Add(int64(d)) }

// Uptime implements sched.Scheduler.
func (t *Time) Uptime() time.Duration { return t.Real.Uptime() + time.Duration(t.skipped.Load()) }

// Wait implements sched.Scheduler.
func (t *Time) Wait(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool {
	if signal != nil || t.OnSleep == nil {
		return t.Real.Wait(ctx, signal, limit)
	}
	t.Advance(limit)
	t.OnSleep()
	return false
}
