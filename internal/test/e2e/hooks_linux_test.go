package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"harvest-proxy/internal/app/prestop"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

const prestopLine = "the pod is terminating"

// prestop runs the command beside p, with a setting that it would fail on if it read more than the port.
func (p *pod) prestop(wantCode int) (output string) {
	p.f.t.Helper()
	environ := []string{"PROXY_OPS_LISTEN=" + strings.TrimPrefix(p.ops, "http://"), "HARVEST_CLIENT_SECRET_FILE=/not/read"}
	command := p.f.launch("harvest-proxy", "", environ, "prestop")
	if code := command.Wait(); code != wantCode {
		p.f.t.Fatalf("prestop exited with %d, want %d: %s", code, wantCode, &command.Output)
	}
	return command.Output.String()
}

func TestFirstCallWorksOnceHealthcheckHasWaited(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	dir := t.TempDir()
	proxy := "127.0.0.1:" + testrig.FreePort(t)
	connect := "127.0.0.1:" + testrig.FreePort(t)
	f.set("PROXY_OPS_LISTEN=:"+testrig.FreePort(t), "PROXY_LISTEN="+proxy, "PROXY_CA_DIR="+dir)
	f.set("PROXY_CONNECT_LISTEN="+connect, "PROXY_PUBLIC_URL=http://"+connect)

	hook := f.launch("harvest-proxy", "", nil, "healthcheck", "--wait", "1m")
	f.command(1, "", "healthcheck")
	f.launch("harvest-proxy", "", nil)
	wantEnd(t, hook, 0, "ok")

	for _, name := range []string{"ca.pem", "bundle.pem"} {
		content, err := os.ReadFile(filepath.Join(dir, "public", name))
		if !strings.HasSuffix(string(content), "-----END CERTIFICATE-----\n") {
			t.Errorf("%s is not written: %v", name, err)
		}
	}
	f.fetch("GET", "http://"+proxy+"/u/alice"+f.whoAmI, "").is("alice")
	f.fetch("GET", "http://"+connect+"/", "").wantPage(404, "no such page")
	f.command(0, "", "prestop")
}

func TestPrestopStopsRefreshesButNotCallsWithAValidToken(t *testing.T) {
	f := newFixture(t, fake.Options{OldAccessTokenLives: true}, realRedis, noSweep)
	p := f.settledPod()
	g := f.holdTokenResponse()
	f.plant("sent", due)
	p.me("sent").is("sent")
	g.await()
	p.prestop(0)
	p.prestop(0)
	g.open()
	f.awaitLiveGrant("sent")

	f.plant("alice", due)
	for range 5 {
		p.me("alice").is("alice")
	}
	f.fetch("GET", p.ops+"/readyz", "").want(200, "ok")
	f.plant("bob", expired)
	if p.me("bob").wantError(503, "overloaded").header.Get("Retry-After") == "" {
		t.Error("there is no Retry-After")
	}
	p.terminate()
	p.wantExit(0)

	f.wantTokenCalls(1)
	if status := f.command(0, "", "grants", "show", "bob"); !strings.Contains(status, "LAST ERROR    -") {
		t.Errorf("the refusal counts against the grant: %s", status)
	}
	f.awaitLiveGrant("bob")
	log := p.Output.String()
	if lines := strings.Count(log, prestopLine); lines != 1 {
		t.Errorf("prestop is logged %d times", lines)
	}
	for line := range strings.Lines(log) {
		if strings.Contains(line, `"level":"WARN"`) && strings.Contains(line, "alice") {
			t.Errorf("a valid call is warned of: %s", line)
		}
	}
	if output := p.prestop(1); !strings.Contains(output, "no proxy runs") {
		t.Errorf("with no proxy, prestop says %s", output)
	}
}

func TestPodUsesTheRefreshesOfOthersAfterPrestop(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_CACHE_TTL=1h")
	pods := f.settledPods(2)
	stopped := pods[0]
	other := pods[1]
	stopped.prestop(0)

	// The cached token has expired, and the other pod is refreshing it.
	f.plant("alice", expired)
	stopped.me("alice").wantError(503, "overloaded")
	g := f.holdTokenResponse()
	refreshing := later(func() response { return other.me("alice") })
	g.await()
	waiting := later(func() response { return stopped.me("alice") })
	stopped.awaitMetric("requests_in_flight", 1)
	g.open()
	refreshing().is("alice")
	waiting().is("alice")

	// The cached token gets a 401, because it has been replaced.
	f.command(0, "", "grants", "refresh", "alice")
	stopped.me("alice").is("alice")
	if calls := stopped.metric("refreshes_total"); calls > 0 {
		t.Errorf("the pod has made %v token calls", calls)
	}
}

func TestPrestopLeavesTheSweepAndTheWebhookToOtherPods(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_SWEEP_INTERVAL=50ms")
	next, _ := f.receiver()
	stopped := f.settledPod()
	stopped.prestop(0)

	tokens := f.harvest.Authorize("alice")
	tokens.ExpiresIn = 1
	f.harvest.Revoke(tokens.RefreshToken)
	f.put("alice", tokens)
	f.command(4, "", "grants", "refresh", "alice")
	tokens = f.harvest.Authorize("bob")
	tokens.ExpiresIn = 1
	f.put("bob", tokens)

	other := f.pod()
	next().status <- 204
	other.AwaitLog("event delivered")
	other.AwaitLog(`"msg":"grant refreshed","user":"bob"`)
	stopped.terminate()
	stopped.wantExit(0)
	_, log, _ := strings.Cut(stopped.Output.String(), prestopLine)
	if strings.Contains(log, "alice") || strings.Contains(log, "bob") {
		t.Errorf("the pod has gone on working: %s", log)
	}
}

func TestOperatorsAreToldWhyAPodDoesNotRefreshAfterPrestop(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	p := f.adminPod()
	p.prestop(0)
	const reason = "shutting down, and starts no more refreshes"
	got := p.admin("POST", "/alice/refresh", "").wantError(503, "overloaded")
	if !strings.Contains(got.body, reason) || got.header.Get("Retry-After") == "" {
		t.Errorf("the admin API says %v %s", got.header, got.body)
	}
	p.console("POST", "refresh?user=alice", p.signIn()).want(503, reason)
	f.wantTokenCalls(0)
}

func TestProxyWarnsAndServesIfThePrestopSocketIsTaken(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", expired)
	ops := "127.0.0.1:" + testrig.FreePort(t)
	taken := testrig.Must(prestop.Listen(settings.Address(ops)))
	defer func() { _ = taken.Close() }()
	p := f.pod("PROXY_OPS_LISTEN=" + ops)
	p.AwaitLog("prestop will not work")
	p.me("alice").is("alice")
}
