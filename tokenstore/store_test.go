package tokenstore

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/test/standin"
	"harvest-proxy/internal/test/testrig"
)

func refreshOnly(h *standin.Harvest) Grant {
	return Grant{refresh: secret.New(h.Authorize("alice").RefreshToken)}
}

func wantLiveGrant(t *testing.T, s *Store, h *standin.Harvest) {
	t.Helper()
	if cur, err := s.read(t.Context(), "alice"); err != nil || cur.marked() || !h.RefreshTokenLives(cur.refresh.Reveal()) {
		t.Errorf("the grant is lost: %+v, %v", cur.record, err)
	}
}

func TestReplyWithoutARefreshTokenKeepsTheOldOne(t *testing.T) {
	h := startHarvest(t, standin.Options{NoNewRefreshToken: true})
	s := newStore(t, testrig.AnyRedis(t).Client, h, nil)
	mustPut(t, s, "alice", refreshOnly(h))
	if token, _, err := s.Token(t.Context(), "alice"); token == "" || err != nil {
		t.Fatal(err)
	}
	wantLiveGrant(t, s, h)
}

func TestNewRefreshTokenIsSavedFromAReplyWithNoAccessToken(t *testing.T) {
	h := startHarvest(t, standin.Options{})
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
	r, h := testrig.AnyRedis(t), startHarvest(t, standin.Options{})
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

func TestLeaseOutlastsASlowTokenCall(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, standin.Options{})
	const lease = time.Second
	h.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(3 * lease)
		next.ServeHTTP(w, r)
	})
	mustPut(t, newStore(t, r.Client, h, nil), "alice", refreshOnly(h))
	errs := make(chan error)
	for range 2 {
		s := newStore(t, r.NewClient(), h, nil)
		s.timing.lease = lease
		go func() {
			_, _, err := s.Token(t.Context(), "alice")
			errs <- err
		}()
	}
	if first, second := <-errs, <-errs; first != nil || second != nil || h.TokenCalls() != 1 {
		t.Errorf("%d token calls; errors %v and %v", h.TokenCalls(), first, second)
	}
}

func TestStoreWithNoClientLeavesTheGrantToOthers(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, standin.Options{})
	without := newStore(t, r.Client, nil, nil)
	mustPut(t, without, "alice", refreshOnly(h))
	if _, _, err := without.Token(t.Context(), "alice"); !problem.Is(err, problem.RefreshFailed) {
		t.Errorf("got %v", err)
	}
	if _, _, err := newStore(t, r.Client, h, nil).Token(t.Context(), "alice"); err != nil {
		t.Error(err)
	}
}

func TestCacheIsBoundedAndHoldsOnlyGrantsInUse(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, standin.Options{})
	s := newStore(t, r.Client, h, nil)
	mustPut(t, s, "alice", refreshOnly(h))
	if err := s.sweepOnce(t.Context()); err != nil || h.TokenCalls() != 1 {
		t.Fatalf("%d token calls, %v", h.TokenCalls(), err)
	}
	if _, _, err := s.Token(t.Context(), "unknown"); !problem.Is(err, problem.NotConnected) || s.cache.Len() != 0 {
		t.Fatalf("%d entries after a sweep and an unknown user (%v)", s.cache.Len(), err)
	}

	const small = 5
	s.cache.Resize(small)
	for i := range 3 * small {
		user := fmt.Sprint("user", i)
		mustPut(t, s, user, Grant{access: secret.New(user)})
		if token, _, err := s.Token(t.Context(), user); token != user {
			t.Fatal(err)
		}
	}
	if s.cache.Len() != small {
		t.Errorf("%d entries", s.cache.Len())
	}
}

func TestIdleSweepAsksTheSameOfRedisHoweverManyGrantsThereAre(t *testing.T) {
	r, h := testrig.RealRedis(t), startHarvest(t, standin.Options{})
	s := newStore(t, r.Client, h, nil)
	var grants int
	commandsAt := func(total int) string {
		for ; grants < total; grants++ {
			mustPut(t, s, fmt.Sprint("user", grants), grantOf(h.Authorize("user")))
		}
		// The first sweep loads the scripts.
		for range 2 {
			r.Do("CONFIG", "RESETSTAT")
			if err := s.sweepOnce(t.Context()); err != nil {
				t.Fatal(err)
			}
		}
		return r.Info("stats", "total_commands_processed")
	}
	if few, many := commandsAt(30), commandsAt(300); few != many {
		t.Errorf("%s commands, then %s", few, many)
	}
}

func TestOutageOfOneShardDoesNotHideADeletionOnAnother(t *testing.T) {
	r := testrig.AnyRedis(t)
	client := r.NewClient()
	client.AddHook(hook(func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error {
		if cmd.Name() == "get" && cmd.Args()[1] == "harvest:grant:{bob}" {
			return errors.New("that shard is down")
		}
		return send(ctx, cmd)
	}))
	s := newStore(t, client, nil, nil)
	s.timing.redis = time.Minute
	mustPut(t, s, "alice", Grant{access: secret.New("a")})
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
	h := startHarvest(t, standin.Options{})
	h.InterceptTokenCalls(func(http.ResponseWriter, *http.Request, http.Handler) { <-t.Context().Done() })
	s := newStore(t, testrig.AnyRedis(t).Client, h, nil)
	s.timing.patience = 400 * time.Millisecond
	mustPut(t, s, "alice", Grant{access: secret.New("newer"), refresh: secret.New("r")})
	if token, _, err := s.Renew(t.Context(), "alice", "older"); token != "newer" {
		t.Errorf("got %v", err)
	}
}

func TestSweepSpendsNoMoreTokensWhileOneIsUnsaved(t *testing.T) {
	r, h := testrig.AnyRedis(t), startHarvest(t, standin.Options{})
	var refusing atomic.Bool
	client := r.NewClient()
	client.AddHook(hook(func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error {
		if runs(cmd, swapScript) && refusing.Load() {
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
	if err := s.sweepOnce(t.Context()); err == nil || h.TokenCalls() != sweepWorkers {
		t.Errorf("%d token calls, %v", h.TokenCalls(), err)
	}
}

func TestDrainingStoreSpendsNoToken(t *testing.T) {
	h := startHarvest(t, standin.Options{})
	s := newStore(t, testrig.AnyRedis(t).Client, h, nil)
	mustPut(t, s, "alice", refreshOnly(h))
	s.Drain()
	if _, _, err := s.Token(t.Context(), "alice"); !problem.Is(err, problem.StoreUnavailable) || h.TokenCalls() != 0 {
		t.Errorf("%d token calls, %v", h.TokenCalls(), err)
	}
}
