package e2e

import (
	"encoding/pem"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// resetting points a setting at a server that resets each HTTP/2 stream.
func (f *fixture) resetting(setting string) (arrived *atomic.Int64) {
	server, arrived := testrig.ResettingServer(f.t)
	ca := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: server.Certificate().Raw})
	f.set(setting+"="+server.URL, "SSL_CERT_FILE="+testrig.File(f.t, string(ca)))
	return arrived
}

func TestOwnCallsToHarvestAreSentOnceAfterAnHTTP2Reset(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	arrived := f.resetting("HARVEST_AUTH_URL")
	p := f.settledPod()
	f.plant("alice", expired)
	if p.me("alice").wantError(502, "refresh_failed"); arrived.Swap(0) != 1 {
		t.Error("the refresh token was not sent exactly once")
	}
	f.write("bot", plain{AccessToken: f.harvest.PersonalToken("bot")})
	if p.me("bot").wantError(502, "upstream_unreachable"); arrived.Load() != 1 {
		t.Errorf("the account lookup was sent %d times", arrived.Load())
	}
}

func TestGetIsSentThreeTimesAtMostAndEachTakesASlot(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	arrived := f.resetting("HARVEST_UPSTREAM_URL")
	p := f.pod()
	f.plant("alice", fresh)
	p.me("alice").wantError(502, "upstream_unreachable")
	if slots := p.metric("rate_limit_wait_seconds_count"); arrived.Load() != 3 || slots != 3 {
		t.Errorf("%d sendings in %v slots", arrived.Load(), slots)
	}
}

func TestEventIsSentOncePerTryAfterAnHTTP2Reset(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	arrived := f.resetting("PROXY_WEBHOOK_URL")
	p := f.pod("PROXY_WEBHOOK_SECRET=" + f.newKey())
	f.harvest.Revoke(f.plant("alice", expired).RefreshToken)
	p.me("alice").wantError(401, "reauthorization_required")
	p.AwaitLog("event not delivered")
	if n := arrived.Load(); n < 1 || n > 3 {
		t.Errorf("the event was sent %d times", n)
	}
}

var otherCompany = fake.Account{ID: 777, Name: "Another Company", Product: "harvest"}

func (f *fixture) reconnectElsewhere(user string) {
	tokens := f.harvest.Authorize(user, otherCompany)
	f.write(user, plain{tokens.AccessToken, tokens.RefreshToken, time.Now().Add(fresh), "777"})
}

func TestReplayedWriteDoesNotFollowItsUserToAnotherAccount(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	p := f.pod()
	for _, user := range []string{"writer", "reader"} {
		f.harvest.Revoke(f.plant(user, fresh).AccessToken)
	}
	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get("Harvest-Account-Id") == account {
			f.reconnectElsewhere(map[string]string{"GET": "reader", "POST": "writer"}[r.Method])
		}
		next.ServeHTTP(w, r)
	})
	f.fetch("POST", p.url+"/u/writer/v2/time_entries", `{"hours":1}`).wantError(409, "account_changed")
	if p.me("reader").is("reader"); f.harvest.CreatedEntries() != 0 {
		t.Error("the write went through")
	}
}

func TestQueuedWriteDoesNotFollowItsUserToAnotherAccount(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_RATE_LIMIT=1/4s", "PROXY_CACHE_TTL=0s")
	p := f.pod()
	f.plant("alice", fresh)
	p.me("alice").is("alice")
	queued := later(func() response { return f.fetch("POST", p.url+"/u/alice/v2/time_entries", `{"hours":1}`) })
	testrig.Eventually(t, "the write is queued", func() bool { return len(f.redis.Client.Keys(t.Context(), "harvest:rate:*queue*").Val()) > 0 })
	f.reconnectElsewhere("alice")
	if queued().wantError(409, "account_changed"); f.harvest.CreatedEntries() != 0 {
		t.Error("the write went through")
	}
}
