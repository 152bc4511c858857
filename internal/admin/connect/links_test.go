package connect

import (
	"net/http"
	"path"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func TestALinkConnectsOnce(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	first, second := f.newBrowser(), f.newBrowser()
	firstParams := first.consent(link)
	f.harvest.LogIn("carol", fake.DefaultAccount)
	secondParams := second.consent(link)

	first.callBack(firstParams).wantConnected()
	second.callBack(secondParams).wantError(errLinkGone)
	second.get(link).wantError(errLinkGone)

	f.wantAliceHasBobsToken("123456")
	if left := f.keys("*"); len(left) > 0 {
		t.Errorf("the used link has left %q in Redis", left)
	}
}

func TestOnlyOneOfTwoAttemptsThatFinishTogetherStoresItsGrant(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	first, second := f.newBrowser(), f.newBrowser()
	firstParams := first.consent(link)
	f.harvest.LogIn("carol", fake.DefaultAccount)

	f.beforePut = func() error {
		f.beforePut = nil
		// The second try shows that losing has not released the winner's reservation.
		for range 2 {
			second.connect(link).wantError(errLinkGone)
		}
		return nil
	}
	first.callBack(firstParams).wantConnected()
	f.wantAliceHasBobsToken("123456")
}

func TestAnExpiredLinkStoresNothing(t *testing.T) {
	const linkKey = "{*}"
	t.Run("before it is opened", func(t *testing.T) {
		f := newFixture(t, "v2")
		link := f.newLink(Invitation{User: "alice"})
		f.expire(linkKey)
		f.newBrowser().get(link).wantError(errLinkGone)
		if left := f.keys("*"); len(left) > 0 {
			t.Errorf("opening it has written %q", left)
		}
	})
	t.Run("at the consent page", func(t *testing.T) {
		f := newFixture(t, "v2")
		b := f.newBrowser()
		params := b.consent(f.newLink(Invitation{User: "alice"}))
		f.expire(linkKey)
		b.callBack(params).wantError(errLinkGone)
		if calls := f.harvest.TokenCalls(); calls != 0 {
			t.Errorf("the code was exchanged in %d calls", calls)
		}
	})
	t.Run("during the exchange", func(t *testing.T) {
		f := newFixture(t, "v2")
		f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			f.expire(linkKey)
			next.ServeHTTP(w, r)
		})
		f.newBrowser().connect(f.newLink(Invitation{User: "alice"})).wantError(errLinkGone)
		f.wantAliceHasNoGrant()
	})
}

func TestEveryKeyExpiresAndNoneHoldsASecret(t *testing.T) {
	f := newFixture(t, "v2")
	f.harvest.LogIn("bob", fake.DefaultAccount, secondAccount)
	link := testrig.Must(f.links.Create(t.Context(), Invitation{User: "alice"}))
	if left := time.Until(link.ExpiresAt); left > 24*time.Hour || left < 24*time.Hour-time.Minute {
		t.Errorf("the link is said to expire in %v", left)
	}
	b := f.newBrowser()
	b.get(link.URL)
	params := b.consent(link.URL)
	b.callBack(params).want(http.StatusOK, "Choose a Harvest account")

	// All four kinds of key exist at the moment when the grant is stored.
	lifetimes := map[string]time.Duration{
		"{*}":          24 * time.Hour,
		"{*}:visits":   24 * time.Hour,
		"{*}:parked:*": time.Hour,
		"{*}:reserved": 30 * time.Second,
	}
	f.beforePut = func() error {
		for pattern, lifetime := range lifetimes {
			keys := f.keys(pattern)
			if len(keys) != 1 {
				t.Fatalf("%s matches %q", pattern, keys)
			}
			if ttl := f.redis.Client.PTTL(t.Context(), keys[0]).Val(); ttl > lifetime+time.Minute || ttl < lifetime/2 {
				t.Errorf("%s lasts %v, want %v", pattern, ttl, lifetime)
			}
			stored := keys[0] + f.redis.Client.Get(t.Context(), keys[0]).Val()
			f.wantNoSecrets(pattern, stored)
			if strings.Contains(stored, path.Base(link.URL)) {
				t.Errorf("%s holds the link's secret", pattern)
			}
		}
		return nil
	}
	b.resume(params, "8").wantConnected()
}

func TestPreviewsNeitherUseALinkUpNorFillRedis(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	for range 120 {
		f.newBrowser().get(link).want(http.StatusFound, "")
	}
	attempts := f.keys("*:visits")[0]
	if kept := f.redis.Client.ZCard(t.Context(), attempts).Val(); kept != 100 {
		t.Errorf("%d attempts are kept, want 100", kept)
	}
	f.newBrowser().connect(link).wantConnected()
}

func TestAnOutageIsNotTakenForAnExpiredLink(t *testing.T) {
	f := newFixture(t, "v2")
	link := f.newLink(Invitation{User: "alice"})
	f.redis.Do("CONFIG", "SET", "min-replicas-to-write", "1")
	f.newBrowser().get(link).wantError(errUnavailable)
	if _, err := f.links.Create(t.Context(), Invitation{User: "dave"}); !problem.Is(err, problem.StoreUnavailable) {
		t.Errorf("making a link gave the error %v", err)
	}

	f.redis.Do("CONFIG", "SET", "min-replicas-to-write", "0")
	f.newBrowser().connect(link).wantConnected()
}
