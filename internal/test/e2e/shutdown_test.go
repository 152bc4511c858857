package e2e

import (
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func TestTokenCallOf33SecondsIsSavedUnderTheDefaultSettings(t *testing.T) {
	startEarly(t)
	f := newFixture(t, fake.Options{OldAccessTokenLives: true}, realRedis, noSweep)
	testrig.Need(t, "curl")
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		reply := httptest.NewRecorder()
		next.ServeHTTP(reply, r)
		time.Sleep(33 * time.Second)
		relay(w, reply)
	})
	// Each refresh has a process of its own, so that none is saved only because its process waits for another.
	f.set("PROXY_ADMIN_TOKEN=" + f.secret(adminToken))
	pods := f.settledPods(2)
	requested := pods[0]
	administered := pods[1]
	processes := map[string]*testrig.Process{}
	stopInMidCall := func(user string, p *testrig.Process, signal os.Signal) {
		processes[user] = p
		testrig.Eventually(t, "Harvest has acted for "+user, func() bool { return f.harvest.TokenCalls() == len(processes) })
		p.Signal(signal)
	}

	tokens := f.harvest.Authorize("sweep")
	tokens.ExpiresIn = 1
	f.put("sweep", tokens)
	stopInMidCall("sweep", f.pod("PROXY_SWEEP_INTERVAL=100ms").Process, syscall.SIGTERM)

	f.plant("request", expired)
	request := later(func() response { return requested.me("request") })
	stopInMidCall("request", requested.Process, syscall.SIGTERM)

	f.plant("api", fresh)
	apiCall := later(func() response { return administered.admin("POST", "/api/refresh", "") })
	stopInMidCall("api", administered.Process, syscall.SIGTERM)

	f.plant("command", fresh)
	stopInMidCall("command", f.launch("harvest-proxy", "", nil, "grants", "refresh", "command"), os.Interrupt)

	f.plant("alice", expired)
	stopInMidCall("alice", f.run("", "sh", "-c", `exec curl -s "$HARVEST_BASE_URL/users/me"`), syscall.SIGTERM)

	request()
	apiCall()
	exitCodes := map[string]int{"command": 1, "alice": 128 + int(syscall.SIGTERM)}
	for user, p := range processes {
		code := p.Wait()
		saved := f.harvest.RefreshTokenLives(f.stored(user).RefreshToken)
		if code != exitCodes[user] || !saved {
			t.Errorf("%s: the exit code is %d, and the grant is saved: %v", user, code, saved)
		}
	}
	if output := processes["command"].Output.String(); !strings.Contains(output, "another interrupt") {
		t.Errorf("the command does not say why it goes on: %s", output)
	}
}

func TestCodeExchangeIsSavedAfterSIGTERM(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p, _ := f.ingress()
	v := f.visitor()
	callback := v.consent(f.link("alice"), "allow")
	g := f.holdTokenResponse()
	page := later(func() response { return v.get(callback) })
	g.await()
	p.terminate()
	testrig.Eventually(t, "the proxy port is closed", func() bool { return p.get("/").status == 0 })
	g.open()
	page().wantPage(200, "Connected")
	p.wantExit(0)
	f.awaitLiveGrant("alice")
}

func TestRefreshStartsAfterSIGTERMOnlyIfThereIsTimeToSaveIt(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep)
	enough := f.pod("PROXY_DRAIN_DELAY=1h")
	tooLittle := f.pod("PROXY_DRAIN_DELAY=43s", "PROXY_SHUTDOWN_TIMEOUT=1s")
	for _, p := range []*pod{enough, tooLittle} {
		p.terminate()
		p.AwaitLog("shutting down")
	}
	f.plant("alice", expired)
	tooLittle.me("alice").wantError(503, "overloaded")
	f.wantTokenCalls(0)
	enough.me("alice").is("alice")
	tooLittle.me("alice").is("alice")
}

func TestIdleProxyDoesNotWaitForTheShutdownTimeout(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_SHUTDOWN_TIMEOUT=24h")
	f.plant("alice", expired)
	p := f.pod()
	p.me("alice").is("alice")
	p.terminate()
	p.wantExit(0)
}

func TestRunStartsNoRefreshAfterSIGTERM(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", expired)
	testrig.Need(t, "curl")
	const script = `trap 'curl -s "$HARVEST_BASE_URL/users/me"; exit' TERM; echo ready; while :; do sleep 0.1; done`
	p := f.run("", "sh", "-c", script)
	p.AwaitLog("ready")
	p.Signal(syscall.SIGTERM)
	p.Wait()
	if output := p.Output.String(); !strings.Contains(output, `{"error":"overloaded"`) {
		t.Errorf("the program got %s", output)
	}
	f.wantTokenCalls(0)
}
