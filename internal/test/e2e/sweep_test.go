package e2e

import (
	"fmt"
	"net/http"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func TestPodsShareTheSweepOfGrantsThatNoRequestHasTouched(t *testing.T) {
	f := newFixture(t, fake.Options{V1: true}, realRedis, "PROXY_SWEEP_INTERVAL=200ms")
	const idle, pods, inFlight = 120, 3, 4
	for i := range idle {
		f.plant(fmt.Sprint("idle", i), due)
	}
	untouched := f.plant("fresh", fresh)
	f.harvest.Revoke(f.plant("revoked", due).RefreshToken)
	f.write("lapsed", plain{AccessToken: "lapsed", ExpiresAt: time.Now().Add(expired)})

	var running atomic.Int64
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if n := running.Add(1); n > inFlight {
			t.Errorf("%d token calls at once", n)
		}
		time.Sleep(200 * time.Millisecond)
		running.Add(-1)
		next.ServeHTTP(w, r)
	})
	started := f.pods(pods)
	poll(t, "every due grant is refreshed", func() bool {
		var refreshed float64
		for _, p := range started {
			refreshed += p.metric(`refreshes_total{result="success",trigger="sweep"}`)
		}
		return refreshed == idle
	})
	for i := range idle {
		f.awaitLiveGrant(fmt.Sprint("idle", i))
	}
	for _, p := range started {
		p.awaitMetric(`grants{state="needs_reauthorization"}`, 2)
		p.awaitMetric(`grants{state="active"}`, idle+1)
		if p.metric(`refreshes_total{result="success"`) == 0 {
			t.Error("a pod took no share")
		}
	}
	const rechecks = `refreshes_total{result="invalid_grant",trigger="recheck"}`
	// The revoked grant may have been the last to be swept.
	poll(t, "the mark is checked", func() bool { return sum(started, rechecks) > 0 })
	if checks := sum(started, rechecks); checks > 6 {
		t.Errorf("the mark was checked %v times", checks)
	}
	if calls := sum(started, `refreshes_total{result="invalid_grant",trigger="sweep"}`); calls != 1 {
		t.Errorf("the sweep sent the revoked token %v times", calls)
	}
	if f.stored("fresh").RefreshToken != untouched.RefreshToken {
		t.Error("a grant that was not due was refreshed")
	}
}

func TestRepairScanMendsTheIndexWhilePodsRun(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_SWEEP_INTERVAL=10ms", "REDIS_KEY_PREFIX=odd[*]:")
	f.put("deleted", fake.Tokens{AccessToken: "personal"})
	p := f.settledPod()
	p.awaitMetric(`grants{state="active"}`, 1)
	f.redis.Do("DEL", "odd[*]:grant:{deleted}")
	p.awaitMetric(`grants{state="active"}`, 0)

	f.redis.Do("SET", "odd[*]:grant:{late}", `{"refresh_token":"`+f.harvest.Authorize("late").RefreshToken+`"}`)
	p.awaitMetric(`refreshes_total{result="success",trigger="sweep"}`, 1)
}
