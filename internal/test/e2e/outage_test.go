package e2e

import (
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// An outage begins, and returns what ends it.
type outage func(*testrig.Redis) (end func())

func freeze(r *testrig.Redis) func() {
	r.Freeze()
	return r.Thaw
}

func refuseWrites(r *testrig.Redis) func() {
	r.Do("CONFIG", "SET", "min-replicas-to-write", "1")
	return func() { r.Do("CONFIG", "SET", "min-replicas-to-write", "0") }
}

func fillMemory(r *testrig.Redis) func() {
	r.Do("CONFIG", "SET", "maxmemory", "1")
	return func() { r.Do("CONFIG", "SET", "maxmemory", "0") }
}

func crash(r *testrig.Redis) func() {
	r.Do("SAVE")
	r.Kill()
	return r.Restart
}

var outages = map[string]outage{"frozen": freeze, "refusing writes": refuseWrites, "out of memory": fillMemory, "crashed": crash}

// unsavedGrant returns once p has served alice with tokens that it could not save.
func (f *fixture) unsavedGrant(p *pod, begin func()) {
	f.t.Helper()
	g := f.holdTokenResponse()
	f.plant("alice", expired)
	waiting := later(func() response { return p.me("alice") })
	g.await()
	begin()
	g.open()
	waiting().is("alice")
	p.awaitMetric("unsaved_grants", 1)
}

func TestSaveLandsAfterAnOutage(t *testing.T) {
	t.Parallel()
	for name, begin := range outages {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_CACHE_TTL=0s")
			p := f.settledPod()
			var end func()
			f.unsavedGrant(p, func() { end = begin(f.redis) })
			p.me("alice").is("alice")
			end()
			p.awaitMetric("unsaved_grants", 0)
			f.awaitLiveGrant("alice")
			f.pod().me("alice").is("alice")
			f.wantTokenCalls(1)
		})
	}
}

func TestShutdownKeepsTryingAnUnsavedGrant(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	p := f.settledPod()
	var end func()
	f.unsavedGrant(p, func() { end = refuseWrites(f.redis) })
	p.terminate()
	p.AwaitLog("shutting down")
	failed := p.metric("store_errors_total")
	testrig.Eventually(t, "the save is tried again", func() bool { return p.metric("store_errors_total") > failed+1 })
	end()
	p.wantExit(0)
	f.awaitLiveGrant("alice")
}

func TestShutdownNamesTheUserWhoseGrantStaysUnsaved(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_SHUTDOWN_TIMEOUT=1s")
	p := f.settledPod()
	f.unsavedGrant(p, f.redis.Freeze)
	p.terminate()
	p.wantExit(1)
	if _, last, _ := strings.Cut(p.Output.String(), `"msg":"stopped"`); !strings.Contains(last, "alice") {
		t.Errorf("the last words do not name the user: %s", last)
	}
}

func TestCachedGrantsAreServedThroughAnOutage(t *testing.T) {
	t.Parallel()
	for name, begin := range map[string]outage{"frozen": freeze, "crashed": crash} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, noSweep, "PROXY_CACHE_TTL=1ms")
			p := f.settledPod()
			f.plant("cached", fresh)
			f.plant("uncached", fresh)
			p.me("cached").is("cached")

			end := begin(f.redis)
			if got := p.me("uncached").wantError(503, "store_unavailable"); got.header.Get("Retry-After") == "" {
				t.Error("no Retry-After")
			}
			// If each waited for Redis, each would add a failed call.
			const requests = 200
			for range requests {
				p.me("cached").is("cached")
			}
			if failed := p.metric("store_errors_total"); name == "frozen" && failed > requests/4 {
				t.Errorf("%v failed calls to Redis for %d requests", failed, requests)
			}
			f.fetch("GET", p.ops+"/readyz", "").want(200, "ok")

			end()
			p.AwaitLog("Redis is available again")
			p.me("uncached").is("uncached")
			f.redis.Do("DEL", grantKey("cached"))
			p.me("cached").wantError(401, "not_connected")
		})
	}
}

func TestNoRefreshIsSentWithoutALease(t *testing.T) {
	t.Parallel()
	for name, begin := range map[string]outage{"refusing writes": refuseWrites, "out of memory": fillMemory} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{}, realRedis, noSweep)
			p := f.settledPod()
			f.plant("valid", due)
			f.plant("expired", expired)
			end := begin(f.redis)
			p.me("valid").is("valid")
			p.me("expired").wantError(503, "store_unavailable")
			f.wantTokenCalls(0)
			end()
			p.me("expired").is("expired")
		})
	}
}

func TestProxyStartsWhileRedisIsDown(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	f.plant("alice", expired)
	end := crash(f.redis)
	p := f.pod()
	f.fetch("GET", p.ops+"/readyz", "").want(200, "ok")
	burst([]*pod{p}, 30, func(p *pod) { p.me("alice").wantError(503, "store_unavailable") })
	f.command(1, `{"access_token":"t"}`, "grants", "put", "bob")
	end()
	testrig.Eventually(t, "the proxy recovers", func() bool { return p.me("alice").status == 200 })
}
