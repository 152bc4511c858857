package tokenstore

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/internal/test/testrig"
)

func refreshOnly(h *fake.Harvest) Grant {
	return tokensOf("", h.Authorize("alice").RefreshToken)
}

func wantLiveGrant(t *testing.T, s *Store, h *fake.Harvest) {
	t.Helper()
	if cur, err := s.parts.Records.Read(t.Context(), "alice"); err != nil || cur.NeedsReauth() || !h.RefreshTokenLives(cur.Refresh.Reveal()) {
		t.Errorf("the grant is lost: %+v, %v", cur.Record, err)
	}
}

func TestReplyWithoutARefreshTokenKeepsTheOldOne(t *testing.T) {
	h := startHarvest(t, fake.Options{NoNewRefreshToken: true})
	s := newStore(t, testrig.AnyRedis(t).Client, h, nil)
	mustPut(t, s, "alice", refreshOnly(h))
	if token, _, err := s.Token(t.Context(), "alice"); token == "" || err != nil {
		t.Fatal(err)
	}
	wantLiveGrant(t, s, h)
}

func TestNewRefreshTokenIsSavedFromAReplyWithNoAccessToken(t *testing.T) {
	h := startHarvest(t, fake.Options{})
	h.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		reply := httptest.NewRecorder()
		next.ServeHTTP(reply, r)
		fmt.Fprint(w, regexp.MustCompile(`"access_token":"[^"]*"`).ReplaceAllString(reply.Body.String(), `"access_token":null`))
	})
	s := newStore(t, testrig.AnyRedis(t).Client, h, nil)
	mustPut(t, s, "alice", refreshOnly(h))
	if _, _, err := s.Token(t.Context(), "alice"); !problem.Is(err, problem.RefreshFailed) {
		t.Errorf("got %v", err)
	}
	wantLiveGrant(t, s, h)
}

func TestResentPutDoesNotBringBackASpentToken(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, fake.Options{})
	other := newStore(t, r.Client, h, nil)
	mustPut(t, other, "loads-the-script", refreshOnly(h))

	var resent atomic.Bool
	client := r.NewClient()
	client.AddHook(hook(func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error {
		if runs(cmd, swapScript) && !resent.Swap(true) {
			if err := send(ctx, cmd); err != nil {
				return err
			}
			if _, _, err := other.Token(ctx, "alice"); err != nil {
				return err
			}
		}
		return send(ctx, cmd)
	}))
	mustPut(t, newStore(t, client, h, nil), "alice", refreshOnly(h))
	if wantLiveGrant(t, other, h); h.TokenCalls() != 1 {
		t.Errorf("%d token calls", h.TokenCalls())
	}
}

func TestStoreWithNoClientLeavesTheGrantToOthers(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, fake.Options{})
	without := newStore(t, r.Client, nil, nil)
	mustPut(t, without, "alice", refreshOnly(h))
	if _, _, err := without.Token(t.Context(), "alice"); !problem.Is(err, problem.RefreshFailed) {
		t.Errorf("got %v", err)
	}
	if _, _, err := newStore(t, r.Client, h, nil).Token(t.Context(), "alice"); err != nil {
		t.Error(err)
	}
}

func TestCacheIsBoundedAndKeepsGrantsInUseLongest(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, fake.Options{})
	const small = 5
	s := newStore(t, r.Client, h, nil, func(cfg *store.Config) { cfg.CacheSize = small })
	mustPut(t, s, "alice", refreshOnly(h))
	if err := sweepOnce(t, s); err != nil || h.TokenCalls() != 1 {
		t.Fatalf("%d token calls, %v", h.TokenCalls(), err)
	}
	if _, _, err := s.Token(t.Context(), "unknown"); !problem.Is(err, problem.NotConnected) || len(s.parts.Cache.Users()) != 1 {
		t.Fatalf("%d entries after a sweep and an unknown user (%v)", len(s.parts.Cache.Users()), err)
	}

	for i := range 3 * small {
		user := fmt.Sprint("user", i)
		mustPut(t, s, user, tokensOf(user, ""))
		if token, _, err := s.Token(t.Context(), user); token != user {
			t.Fatal(err)
		}
	}
	inUse := s.parts.Cache.Users()
	for i := range 3 * small {
		mustPut(t, s, fmt.Sprint("idle", i), refreshOnly(h))
	}
	if err := sweepOnce(t, s); err != nil || len(inUse) != small || !slices.Equal(s.parts.Cache.Users(), inUse) {
		t.Errorf("%v, and after a sweep %v (%v)", inUse, s.parts.Cache.Users(), err)
	}
}

func TestIdleSweepAsksTheSameOfRedisHoweverManyGrantsThereAre(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	r, h := testrig.RealRedis(t), startHarvest(t, fake.Options{})
	s := newStore(t, r.Client, h, nil)
	var grants int
	commandsAt := func(total int) string {
		for ; grants < total; grants++ {
			mustPut(t, s, fmt.Sprint("user", grants), grantOf(h.Authorize("user")))
		}
		// The first sweep loads the scripts.
		for range 2 {
			r.Do("CONFIG", "RESETSTAT")
			if err := sweepOnce(t, s); err != nil {
				t.Fatal(err)
			}
		}
		return r.Info("stats", "total_commands_processed")
	}
	if few, many := commandsAt(30), commandsAt(300); few != many {
		t.Errorf("%s commands, then %s", few, many)
	}
}

// slowTime gives a busy machine time for what should take a moment.
type slowTime struct{ sched.Real }

func (s slowTime) Wait(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool {
	return s.Real.Wait(ctx, signal, max(limit, 3*time.Second))
}

func TestOutageOfOneShardDoesNotHideADeletionOnAnother(t *testing.T) {
	r := testrig.AnyRedis(t)
	client := r.NewClient()
	client.AddHook(hook(func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error {
		if runs(cmd, lookScript) && cmd.Args()[3] == "harvest:grant:{bob}" {
			return errors.New("that shard is down")
		}
		return send(ctx, cmd)
	}))
	s := newStore(t, client, nil, nil, func(cfg *store.Config) { cfg.Sched = slowTime{} })
	mustPut(t, s, "alice", tokensOf("a", ""))
	_, _, aliceErr := s.Token(t.Context(), "alice")
	if _, _, err := s.Token(t.Context(), "bob"); aliceErr != nil || !problem.Is(err, problem.StoreUnavailable) {
		t.Fatal(aliceErr, err)
	}
	r.Do("DEL", "harvest:grant:{alice}")
	if _, _, err := s.Token(t.Context(), "alice"); !problem.Is(err, problem.NotConnected) {
		t.Errorf("got %v", err)
	}
}

func TestNewerTokenIsUsedAfterA401WhileItsOwnRefreshHangs(t *testing.T) {
	h := startHarvest(t, fake.Options{})
	h.InterceptTokenCalls(func(http.ResponseWriter, *http.Request, http.Handler) { <-t.Context().Done() })
	s := newStore(t, testrig.AnyRedis(t).Client, h, nil, hurried(50))
	mustPut(t, s, "alice", tokensOf("newer", "r"))
	if token, _, err := s.Renew(t.Context(), "alice", "older"); token != "newer" {
		t.Errorf("got %v", err)
	}
}

func TestSweepSpendsNoMoreTokensWhileOneIsUnsaved(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, fake.Options{})
	const sweepWorkers = 4
	var refusing atomic.Bool
	client := r.NewClient()
	client.AddHook(hook(func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error {
		// A refresh writes only the history before its token call.
		if args := cmd.Args(); runs(cmd, swapScript) && args[5] != args[7] && refusing.Load() {
			return errors.New("refused")
		}
		return send(ctx, cmd)
	}))
	s := newStore(t, client, h, nil)
	for i := range 3 * sweepWorkers {
		mustPut(t, s, fmt.Sprint("user", i), refreshOnly(h))
	}
	refusing.Store(true)
	defer refusing.Store(false)
	_ = sweepOnce(t, s)
	if err := sweepOnce(t, s); err == nil || h.TokenCalls() > sweepWorkers {
		t.Errorf("%d token calls, %v", h.TokenCalls(), err)
	}
}

func TestDrainingStoreSpendsNoToken(t *testing.T) {
	h := startHarvest(t, fake.Options{})
	s := newStore(t, testrig.AnyRedis(t).Client, h, nil)
	mustPut(t, s, "alice", refreshOnly(h))
	s.Drain()
	if _, _, err := s.Token(t.Context(), "alice"); !problem.Is(err, problem.StoreUnavailable) || h.TokenCalls() != 0 {
		t.Errorf("%d token calls, %v", h.TokenCalls(), err)
	}
}

func TestNewerFormatIsRefusedAndLeftAlone(t *testing.T) {
	r := testrig.AnyRedis(t)
	s := newStore(t, r.Client, nil, func(cfg *Config) { cfg.Keys = [][]byte{testKey} })
	const newer = `{"access_token":{"in":"a new shape"},"expires_at":[],"version":2}`
	r.Do("SET", "harvest:grant:{alice}", newer)
	_, _, err := s.Token(t.Context(), "alice")
	if !problem.Is(err, problem.GrantUnreadable) || !strings.Contains(err.Error(), "newer harvest-proxy") {
		t.Errorf("got %v", err)
	}
	var skipped string
	testrig.Must(s.Rekey(t.Context(), func(user string, _ error) { skipped = user }))
	err = (&upkeep.Repairer{Deps: s.parts.Deps}).Scan(t.Context())
	if err != nil || skipped != "alice" || r.Client.Get(t.Context(), "harvest:grant:{alice}").Val() != newer {
		t.Errorf("the record was not left alone: %v", err)
	}
}

func TestRepairScanDoesNotUndoANewerIndexEntry(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, fake.Options{})
	other := newStore(t, r.Client, h, nil)
	mustPut(t, other, "alice", tokensOf("", "dead"))
	var marked atomic.Bool
	client := r.NewClient()
	client.AddHook(hook(func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error {
		// The grant is marked between the scan's read and its filing.
		if runs(cmd, script("index")) && !marked.Swap(true) {
			_, _, _ = other.Token(ctx, "alice")
		}
		return send(ctx, cmd)
	}))
	err := (&upkeep.Repairer{Deps: newStore(t, client, nil, nil).parts.Deps}).Scan(t.Context())
	if events := r.Client.ZCard(t.Context(), "harvest:{index}:events").Val(); err != nil || events != 1 {
		t.Errorf("%d events are to come (%v)", events, err)
	}
}

// fastClock is a machine whose clock is an hour fast.
type fastClock struct{ sched.Real }

func (fastClock) Now() time.Time { return time.Now().Add(time.Hour) }

func TestPodWithAFastClockWritesTheRightTimes(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, fake.Options{})
	h.InterceptTokenCalls(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusBadGateway) })
	fast := newStore(t, r.Client, h, nil, func(cfg *store.Config) { cfg.Sched = fastClock{} })
	mustPut(t, fast, "alice", refreshOnly(h))
	if _, _, err := fast.Token(t.Context(), "alice"); !problem.Is(err, problem.RefreshFailed) {
		t.Fatal(err)
	}
	retryAt := testrig.Must(fast.parts.Records.Read(t.Context(), "alice")).RetryAt
	due := time.UnixMilli(int64(r.Client.ZScore(t.Context(), "harvest:{index}:due", "alice").Val()))
	if time.Until(retryAt).Abs() > time.Minute || time.Until(due).Abs() > time.Minute {
		t.Errorf("the cool-down ends at %v, and the sweep looks at %v", retryAt, due)
	}
}

func TestCloseWritesBackEveryGrantThroughAFailure(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	const grants = 500
	r := testrig.AnyRedis(t)
	var failures atomic.Int64
	client := r.NewClient()
	client.AddHook(hook(func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error {
		if runs(cmd, swapScript) && failures.Add(-1) >= 0 {
			return errors.New("refused")
		}
		return send(ctx, cmd)
	}))
	s := newStore(t, client, nil, nil)
	for i := range grants {
		mustPut(t, s, fmt.Sprint("user", i), tokensOf("a", ""))
	}
	r.Do("FLUSHALL")
	failures.Store(1)
	if err := s.Close(t.Context()); err != nil || len(r.Client.Keys(t.Context(), "harvest:grant:*").Val()) != grants {
		t.Errorf("some grants are missing, or Close failed: %v", err)
	}
}
