package cache_test

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/test/storerig"
	"harvest-proxy/internal/test/testrig"
)

// outcome returns the access token of a result, or its error's code.
func outcome(r *grant.Record, err error) string {
	if err != nil {
		return errorCode(err)
	}
	return r.Access.Reveal()
}

func errorCode(err error) string {
	if p, ok := errors.AsType[*problem.Error](err); ok {
		return string(p.Code)
	}
	return err.Error()
}

func wantToken(t *testing.T, pod *storerig.Pod, user, want string) {
	t.Helper()
	if got := outcome(pod.Tokens.Token(t.Context(), user)); got != want {
		t.Errorf("%s gets %q, want %q", user, got, want)
	}
}

func TestTokenComesFromTheCacheUntilItsTTLHasPassed(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod, other := storerig.NewPod(t, r), storerig.NewPod(t, r)
	other.Put("alice", storerig.Fresh("first"))
	wantToken(t, pod, "alice", "first")
	other.Put("alice", storerig.Fresh("second"))
	wantToken(t, pod, "alice", "first")
	if reads := pod.DB.Reads.Load(); reads != 1 {
		t.Errorf("%d reads", reads)
	}
	pod.Time.Advance(storerig.CacheTTL)
	wantToken(t, pod, "alice", "second")

	other.Put("alice", storerig.Fresh("third"))
	if got := outcome(pod.Tokens.SettledToken(t.Context(), "alice")); got != "third" {
		t.Errorf("SettledToken gives %q, which is not Redis's", got)
	}
}

func TestTokenWaitsForARefreshOnlyIfItMust(t *testing.T) {
	r := testrig.AnyRedis(t)
	for _, c := range []struct {
		user       string
		tokens     grant.Tokens
		want, then string
	}{
		{"fresh", storerig.Fresh("old"), "old", "old"},
		{"due", storerig.Tokens("old", "r", time.Minute*30), "old", "access-1"},
		{"expired", storerig.Tokens("old", "r", -time.Minute), "access-1", "access-1"},
		{"revoked", storerig.Tokens("old", "revoked", -time.Minute), "reauthorization_required", "old"},
		{"lapsed", storerig.Tokens("old", "", -time.Minute), "reauthorization_required", "old"},
	} {
		pod := storerig.NewPod(t, r)
		pod.Put(c.user, c.tokens)
		wantToken(t, pod, c.user, c.want)
		testrig.Eventually(t, c.user+" has "+c.then, func() bool { return pod.Stored(c.user).Access.Reveal() == c.then })
	}
	pod := storerig.NewPod(t, r)
	wantToken(t, pod, "unknown", "not_connected")
	wantToken(t, pod, "not a name", "invalid_user")
}

func TestCachedTokensAreServedThroughAnOutage(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	pod.Put("alice", storerig.Fresh("a"))
	pod.Put("expired", storerig.Tokens("e", "r", -time.Minute))
	pod.DB.FailReads.Store(true)
	pod.Time.Advance(100 * storerig.CacheTTL)
	for range 2 {
		wantToken(t, pod, "alice", "a")
	}
	wantToken(t, pod, "expired", "store_unavailable")
	wantToken(t, pod, "not-cached", "store_unavailable")
	if stale := pod.Metric(`cache_lookups_total{result="stale"}`); stale != 2 {
		t.Errorf("%v lookups count as stale", stale)
	}

	pod.DB.FailReads.Store(false)
	testrig.Eventually(t, "the outage is over", func() bool { return strings.Contains(pod.Logs.String(), "available again") })
	wantToken(t, pod, "not-cached", "not_connected")
}

func TestRenewRefreshesOnlyIfThereIsNoNewerTokenAndNotAgainAtOnce(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	pod.Put("alice", storerig.Fresh("current"))
	for _, step := range []struct {
		rejected, want string
		tokenCalls     int64
	}{
		{"older", "current", 0},
		{"current", "access-1", 1},
		{"access-1", "access-1", 1},
	} {
		got := outcome(pod.Tokens.Renew(t.Context(), "alice", secret.New(step.rejected)))
		if got != step.want || pod.TokenCalls.Load() != step.tokenCalls {
			t.Errorf("after a 401 to %q: got %q after %d token calls", step.rejected, got, pod.TokenCalls.Load())
		}
	}
}

func TestRefreshSaysWhyItGaveNoNewTokenAndLearnsTheLoginIfItDid(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t), func(cfg *store.Config) {
		cfg.Identify = func(context.Context, secret.Value, string) (grant.Login, error) {
			return grant.Login{Name: "Alice"}, nil
		}
	})
	pod.Put("alice", storerig.Fresh("a"))
	if r := testrig.Must(pod.Tokens.Refresh(t.Context(), "alice", false)); r.Access.Reveal() != "access-1" || r.Login.Name != "Alice" {
		t.Errorf("got %+v", r)
	}
	for refreshToken, want := range map[string]string{"": "bad_request", "revoked": "reauthorization_required"} {
		pod.Put("bob", storerig.Tokens("b"+refreshToken, refreshToken, 24*time.Hour))
		if got := outcome(pod.Tokens.Refresh(t.Context(), "bob", false)); got != want {
			t.Errorf("with the refresh token %q: got %s, want %s", refreshToken, got, want)
		}
	}
}

func TestAccountIsLookedUpOnceAndStoredIfThereIsExactlyOne(t *testing.T) {
	r := testrig.AnyRedis(t)
	accounts := map[string][]string{"one": {"7"}, "two": {"7", "8"}, "outage": {"7"}, "access-1": {"9"}}
	for _, c := range []struct {
		user, want, stored string
		lookups            int
	}{
		{"one", "7", "7", 1},
		{"two", "account_required", "", 1},
		{"rejected-until-refreshed", "9", "9", 2},
		{"outage", "7", "", 1},
	} {
		var lookups int
		pod := storerig.NewPod(t, r, func(cfg *store.Config) {
			cfg.Accounts = func(_ context.Context, token string) ([]string, error) {
				lookups++
				if accounts[token] == nil {
					return nil, &oauth2.RetrieveError{ErrorCode: "invalid_token"}
				}
				return accounts[token], nil
			}
		})
		pod.Put(c.user, storerig.Fresh(c.user))
		pod.DB.FailWrites.Store(c.user == "outage")
		for range 2 {
			got, err := pod.Tokens.Account(t.Context(), c.user)
			if err != nil {
				got = errorCode(err)
			}
			if got != c.want {
				t.Errorf("%s: got %s, want %s", c.user, got, c.want)
			}
		}
		if stored := pod.Stored(c.user).Account; stored != c.stored || lookups != c.lookups {
			t.Errorf("%s: Redis has %q after %d lookups", c.user, stored, lookups)
		}
	}
}

func TestADrainingPodAnswersA401WithANewerTokenEvenIfThatIsDue(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r)
	other := storerig.NewPod(t, r)
	other.Put("alice", storerig.Fresh("rejected"))
	wantToken(t, pod, "alice", "rejected")
	pod.Refresher.Drain()
	if got := outcome(pod.Tokens.Renew(t.Context(), "alice", secret.New("rejected"))); got != string(problem.StoreUnavailable) {
		t.Errorf("with no newer token, Renew gives %q", got)
	}
	other.Put("alice", storerig.Tokens("newer", "r", 30*time.Minute))
	if got := outcome(pod.Tokens.Renew(t.Context(), "alice", secret.New("rejected"))); got != "newer" {
		t.Errorf("Renew gives %q", got)
	}
}
