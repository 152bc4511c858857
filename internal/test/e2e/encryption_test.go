package e2e

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func (f *fixture) newKey() string {
	f.t.Helper()
	for {
		// Not through command: here alone, a secret is the output.
		key := strings.TrimSpace(string(testrig.Must(exec.Command(testrig.Program("harvest-proxy"), "keygen").Output())))
		if len(longRuns(key)) > 0 {
			return f.secret(key)
		}
	}
}

func keys(entries ...string) string { return "PROXY_ENCRYPTION_KEYS=" + strings.Join(entries, ",") }

func TestEncryptedRecordOpensOnlyWithItsKeyAndName(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	key := f.newKey()
	f.set(keys(key))
	p := f.settledPod()
	planted := f.plant("alice", fresh)
	p.me("alice").is("alice")
	sealed := f.raw("alice")
	if !strings.HasPrefix(sealed, `{"version":1,"sealed":"`) || strings.Contains(sealed, planted.RefreshToken[:16]) {
		t.Fatalf("the record was not sealed when first met")
	}

	f.redis.Do("SET", grantKey("bob"), sealed)
	p.me("bob").wantError(500, "grant_unreadable")
	f.pod(keys(f.newKey())).me("alice").wantError(500, "grant_unreadable")
	f.pod(keys()).me("alice").wantError(500, "grant_unreadable")
	f.set(keys(f.newKey()))
	f.command(1, "", "grants", "rekey")
	if f.raw("alice") != sealed || f.raw("bob") != sealed {
		t.Error("a record that did not open was changed")
	}
}

func TestKeysRotateBesideRunningPods(t *testing.T) {
	f := newFixture(t, shortLived, realRedis, "PROXY_SWEEP_INTERVAL=100ms", "PROXY_CACHE_TTL=0s")
	f.put("alice", f.harvest.Authorize("alice"))
	first, second := f.newKey(), f.newKey()

	// Each step runs beside the one before, as in a rolling update.
	previous := f.pod()
	for _, step := range []string{keys("none", first), keys(first), keys(first, second), keys(second, first), keys(second)} {
		f.set(step)
		next, refreshes := f.pod(), f.harvest.TokenCalls()
		testrig.Eventually(t, "the grant is refreshed", func() bool {
			burst([]*pod{previous, next}, 2, func(p *pod) { p.me("alice").is("alice") })
			return f.harvest.TokenCalls() > refreshes
		})
		previous.terminate()
		previous.wantExit(0)
		f.command(0, "", "grants", "rekey")
		previous = next
	}
}

func TestInterruptedRekeyCanBeRunAgain(t *testing.T) {
	runAlone(t)
	f := newFixture(t, fake.Options{}, realRedis)
	const users = 3000
	pipe := f.redis.Client.Pipeline()
	for i := range users {
		pipe.Set(t.Context(), grantKey(fmt.Sprint("user", i)), `{"access_token":"t"}`, 0)
	}
	testrig.Must(pipe.Exec(t.Context()))
	f.set(keys(f.newKey()))

	interrupted := f.launch("harvest-proxy", "", nil, "grants", "rekey")
	testrig.Eventually(t, "it has begun", func() bool { return f.redis.Client.Exists(t.Context(), "harvest:{index}:due").Val() == 1 })
	interrupted.Kill()
	f.command(0, "", "grants", "rekey")
	if out := f.command(0, "", "grants", "rekey"); !strings.HasPrefix(out, "0 rewritten, 0 unreadable\n") {
		t.Errorf("a third run printed %s", out)
	}
	for i := range users {
		if !strings.Contains(f.raw(fmt.Sprint("user", i)), `"sealed"`) {
			t.Fatalf("user%d is not sealed", i)
		}
	}
}
