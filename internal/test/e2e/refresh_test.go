package e2e

import (
	"bytes"
	"context"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// noSweep keeps the sweep from taking a refresh that a test means for a request.
const noSweep = "PROXY_SWEEP_INTERVAL=1h"

func TestCrowdOverThreePodsCausesOneTokenCall(t *testing.T) {
	runAlone(t)
	for _, delay := range []time.Duration{0, 5 * time.Second} {
		t.Run(fmt.Sprint("token call takes ", delay), func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, noSweep)
			pods := f.settledPods(3)
			f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				time.Sleep(delay)
				next.ServeHTTP(w, r)
			})
			f.plant("alice", expired)
			burst(pods, 300, func(p *pod) { p.me("alice").is("alice") })
			f.wantTokenCalls(1)
			f.awaitLiveGrant("alice")
		})
	}
}

func TestValidTokenDoesNotWaitForItsRefresh(t *testing.T) {
	f := newFixture(t, fake.Options{OldAccessTokenLives: true}, realRedis, noSweep)
	pods, g := f.settledPods(2), f.holdTokenResponse()
	f.plant("alice", due)
	pods[0].me("alice").is("alice")
	g.await()
	burst(pods, 50, func(p *pod) { p.me("alice").is("alice") })
	g.open()
	f.awaitLiveGrant("alice")
	f.wantTokenCalls(1)
}

func TestRefreshIsSavedAfterTheCallerHangsUp(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	p, g := f.settledPod(), f.holdTokenResponse()
	f.plant("alice", expired)
	ctx, hangUp := context.WithCancel(t.Context())
	go f.fetchWith(ctx, f.client, "GET", p.url+"/u/alice"+f.whoAmI, "")
	g.await()
	hangUp()
	p.awaitMetric(`requests_total{code="499"`, 1)
	g.open()
	f.awaitLiveGrant("alice")
	f.wantTokenCalls(1)
}

func TestRefreshIsSavedAfterSIGTERM(t *testing.T) {
	f := newFixture(t, fake.Options{OldAccessTokenLives: true}, realRedis, noSweep)
	p, g := f.settledPod(), f.holdTokenResponse()
	f.plant("alice", due)
	p.me("alice").is("alice")
	g.await()
	p.terminate()
	p.AwaitLog("shutting down")
	g.open()
	p.wantExit(0)
	if !f.harvest.RefreshTokenLives(f.stored("alice").RefreshToken) {
		t.Error("the proxy exited without saving")
	}
}

func TestDeletionOrNewAuthorizationInMidRefreshWins(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	pods := f.settledPods(2)

	g := f.holdTokenResponse()
	f.plant("alice", expired)
	waiting := later(func() response { return pods[0].me("alice") })
	g.await()
	f.redis.Do("DEL", grantKey("alice"))
	g.open()
	waiting().wantError(401, "not_connected")

	g = f.holdTokenResponse()
	f.plant("bob", expired)
	waiting = later(func() response { return pods[0].me("bob") })
	g.await()
	newer := f.put("bob", f.harvest.Authorize("newer"))
	g.open()
	waiting().is("newer")

	for _, p := range pods {
		p.me("alice").wantError(401, "not_connected")
		p.me("bob").is("newer")
		p.terminate()
		p.wantExit(0)
	}
	if f.raw("alice") != "" || f.stored("bob").RefreshToken != newer.RefreshToken {
		t.Error("an old grant came back")
	}
}

func TestFailingTokenEndpointCostsNoGrant(t *testing.T) {
	runAlone(t)
	reply := func(status int, body string) fake.Interceptor {
		return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.WriteHeader(status)
			fmt.Fprint(w, body)
		}
	}
	for name, failure := range map[string]fake.Interceptor{
		"invalid_client": reply(401, `{"error":"invalid_client"}`),
		"5xx":            reply(503, `{"error":"invalid_grant"}`),
		"429":            reply(429, "Slow down"),
		"HTML":           reply(200, "<html><body>Down for maintenance</body></html>"),
		"empty 200":      reply(200, ""),
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, noSweep)
			pods := f.settledPods(3)
			f.harvest.InterceptTokenCalls(failure)
			f.plant("valid", due)
			f.plant("expired", expired)
			for range 3 {
				burst(pods, 100, func(p *pod) { p.me("valid").is("valid") })
			}
			burst(pods, 300, func(p *pod) { p.me("expired").wantError(502, "refresh_failed") })
			t.Logf("600 requests, %d token calls", f.harvest.TokenCalls())
			if n := f.harvest.TokenCalls(); n < 2 || n > 7 || f.marked("valid") || f.marked("expired") {
				t.Errorf("%d token calls, or a grant was marked", n)
			}

			f.harvest.InterceptTokenCalls(nil)
			poll(t, "the grant recovers", func() bool { return pods[0].me("expired").status == 200 })
		})
	}
}

func TestInvalidGrantMarksUntilANewGrantIsWritten(t *testing.T) {
	// The mark's first check is ten sweeps away.
	f := newFixture(t, unlimited, realRedis, "PROXY_SWEEP_INTERVAL=2s")
	pods := f.pods(3)
	old := f.plainRecord("alice", due)
	f.harvest.Revoke(old.RefreshToken)
	f.write("alice", old)
	burst(pods, 60, func(p *pod) { p.me("alice").is("alice") })
	pods[0].awaitMetric(`grants{state="needs_reauthorization"}`, 1)
	burst(pods, 60, func(p *pod) { p.me("alice").is("alice") })

	f.harvest.Revoke(old.AccessToken)
	burst(pods, 60, func(p *pod) { p.me("alice").wantError(401, "reauthorization_required") })
	f.wantTokenCalls(1)

	f.plant("alice", fresh)
	burst(pods, 60, func(p *pod) { p.me("alice").is("alice") })
	pods[0].awaitMetric(`grants{state="needs_reauthorization"}`, 0)
}

func TestRevokedTokenIsReplacedAndThePostReplayed(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	p := f.pod()
	const mebibyte = 1 << 20
	entry := func(size int) string {
		const empty = `{"hours":1,"notes":""}`
		return `{"hours":1,"notes":"` + strings.Repeat("n", size-len(empty)) + `"}`
	}
	post := func(user string, size int) response {
		return f.fetch("POST", p.url+"/u/"+user+"/v2/time_entries", entry(size))
	}
	for _, user := range []string{"small", "limit", "large"} {
		f.harvest.Revoke(f.plant(user, fresh).AccessToken)
	}
	post("small", 100).want(201, `"hours":1`)
	post("limit", mebibyte).want(201, `"hours":1`)
	if created, calls := f.harvest.CreatedEntries(), f.harvest.APICalls(); created != 2 || calls != 4 {
		t.Errorf("%d entries from %d calls, want 2 from 4", created, calls)
	}

	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		// Like a front server, take in the whole body before judging the request.
		r.Body = io.NopCloser(bytes.NewReader(testrig.Must(io.ReadAll(r.Body))))
		next.ServeHTTP(w, r)
	})
	post("large", mebibyte+1).want(401, "invalid_token")
	post("large", mebibyte+1).want(201, `"hours":1`)
	if created, calls := f.harvest.CreatedEntries(), f.harvest.APICalls(); created != 3 || calls != 6 {
		t.Errorf("%d entries from %d calls, want 3 from 6", created, calls)
	}
}

func TestLargeUploadIsNotKilledByTheRefreshThatItStarts(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	p := f.settledPod()
	old := f.plant("alice", due)
	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if strings.Contains(r.Header.Get("Authorization"), old.AccessToken) {
			t.Error("the upload went out with the token that its refresh kills")
		}
		next.ServeHTTP(w, r)
	})
	f.fetch("POST", p.url+"/u/alice/v2/time_entries", `{"hours":1,"notes":"`+strings.Repeat("n", 2<<20)+`"}`).want(201, "")
}

func TestIncurable401IsPassedOnAfterOneForcedRefresh(t *testing.T) {
	f := newFixture(t, unlimited, realRedis)
	pods := f.pods(3)
	f.plant("alice", fresh)
	wrongAccount := func(p *pod) { p.get("/u/alice"+f.whoAmI, "Harvest-Account-Id: 999").want(401, "invalid_token") }
	burst(pods, 150, wrongAccount)
	f.wantTokenCalls(1)
	burst(pods, 30, func(p *pod) { p.me("alice").is("alice") })
	burst(pods, 30, wrongAccount)
	f.wantTokenCalls(1)
}

// This is the one test in which a real lease runs out, and a request waits that long. The others of its kind are in
// tokenstore, on a fake clock.
func TestOthersCarryOnWhenTheLeaseHolderIsKilled(t *testing.T) {
	startEarly(t)
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	pods := f.settledPods(2)
	// The doomed pod's token call never gets as far as Harvest.
	g := newGate(t)
	blackHole := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		g.intercept(w, r, http.NotFoundHandler())
	}))
	t.Cleanup(blackHole.Close)
	doomed := f.pod("HARVEST_AUTH_URL=" + blackHole.URL)
	testrig.Eventually(t, "its first sweep is over", func() bool { return doomed.metric("last_sweep") > 0 })

	f.plant("alice", expired)
	go doomed.me("alice")
	g.await()
	doomed.Kill()
	if f.redis.Client.Exists(t.Context(), "harvest:lease:{alice}").Val() != 1 {
		t.Fatal("the killed pod held no lease")
	}
	burst(pods, 20, func(p *pod) { p.me("alice").is("alice") })
	f.wantTokenCalls(1)
	f.awaitLiveGrant("alice")
}
