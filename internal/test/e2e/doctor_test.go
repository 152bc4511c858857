package e2e

import (
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/admin/doctor"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func TestDoctorFindsEachFaultAndGivesItsFix(t *testing.T) {
	f := newFixture(t, fake.Options{}, func(t testing.TB) *testrig.Redis {
		return testrig.RealRedis(t, "appendonly yes", "appendfsync always")
	})
	f.set(keys(f.newKey()), "HARVEST_USER_AGENT=Tests (https://example.com)")
	f.put("alice", fake.Tokens{RefreshToken: f.harvest.Authorize("alice").RefreshToken})
	before := f.raw("alice")
	want := func(code int, faults ...string) {
		t.Helper()
		var got []string
		for _, finding := range decode[[]doctor.Finding](t, f.command(code, "", "doctor", "--json")) {
			if finding.Level != doctor.OK && finding.Fix != "" {
				got = append(got, string(finding.Level)+" "+finding.Check)
			}
		}
		if !slices.Equal(got, faults) {
			t.Errorf("got %q, want %q", got, faults)
		}
	}

	want(0)
	f.redis.Do("ACL", "SETUSER", "default", "-config|get")
	want(0, "warning persistence")
	f.redis.Do("ACL", "SETUSER", "default", "+config|get")
	f.redis.Do("CONFIG", "SET", "appendonly", "no")
	want(0, "warning persistence")
	f.redis.Do("CONFIG", "SET", "maxmemory-policy", "allkeys-lru")
	refuseWrites(f.redis)
	f.set(keys(f.newKey()), "REDIS_WAIT_REPLICAS=1")
	want(1, "problem redis", "warning persistence", "problem eviction", "problem replicas", "problem keys")
	if f.wantTokenCalls(0); f.raw("alice") != before {
		t.Error("the grant was changed")
	}

	nowhere := "127.0.0.1:" + testrig.FreePort(t)
	f.set("REDIS_URL=redis://"+nowhere, "HARVEST_UPSTREAM_URL=http://"+nowhere)
	want(1, "problem redis", "problem harvest")
	f.set("LOG_LEVEL=loud")
	if want(2, "problem settings"); !strings.Contains(f.command(2, "", "doctor"), "Fix: It must be debug") {
		t.Error("the table gives no fix")
	}
}
