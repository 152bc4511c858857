package e2e

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func TestSIGTERMFinishesRequestsInFlightAndInTheQueue(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_RATE_LIMIT=1/3s")
	f.plant("alice", fresh)
	p, g := f.listening(f.launch("harvest-proxy", "", nil, "serve")), newGate(t)
	f.harvest.InterceptAPICalls(g.intercept)
	inFlight := later(func() response { return p.me("alice") })
	g.await()
	queued := later(func() response { return p.me("alice") })
	p.awaitMetric("requests_in_flight", 2)
	p.terminate()
	p.AwaitLog("shutting down")
	g.open()
	inFlight().is("alice")
	queued().is("alice")
	p.wantExit(0)
}

func TestWritesThatOutlastTheShutdownAreLoggedAndLeaveTimeForRedis(t *testing.T) {
	startEarly(t)
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_SHUTDOWN_TIMEOUT=20s")
	f.plant("alice", fresh)
	p, g := f.pod(), newGate(t)
	f.harvest.InterceptAPICalls(g.intercept)
	begin := func(request, rest string) {
		conn := p.dial()
		t.Cleanup(func() { _ = conn.Close() })
		testrig.Must(fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: localhost\r\n%s", request, rest))
	}
	begin("DELETE /u/alice/v2/time_entries/7", "\r\n")
	g.await()
	begin("POST /u/alice/v2/expenses", "Content-Length: 100\r\n\r\nonly the start")
	p.awaitMetric("requests_in_flight", 2)
	p.terminate()
	p.wantExit(0)
	log := p.Output.String()
	for _, want := range []string{`"msg":"write".*"/v2/time_entries/7".*"sent":true`, `"msg":"write".*"/v2/expenses".*"sent":false`, "are cut off"} {
		if !regexp.MustCompile(want).MatchString(log) {
			t.Errorf("the log lacks %s", want)
		}
	}
	if strings.Contains(log, "not compared with Redis") {
		t.Error("the last comparison with Redis was left out")
	}
}

func TestPodServesThroughTheDrainDelayUntilASecondSignal(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_DRAIN_DELAY=1h")
	f.plant("alice", fresh)
	p := f.pod()
	f.fetch("GET", p.ops+"/readyz", "").want(200, "ok")
	p.terminate()
	p.AwaitLog("shutting down")
	f.fetch("GET", p.ops+"/readyz", "").want(503, "shutting down")
	f.fetch("GET", p.ops+"/healthz", "").want(200, "ok")
	p.me("alice").is("alice")
	p.terminate()
	p.wantExit(-1)
}

func TestRollingRestartDropsNoRequestAndLosesNoGrant(t *testing.T) {
	// The timeout leaves 15 s in which a request that outlasts this short drain delay can still get its refresh.
	f := newFixture(t, shortLived, realRedis, "PROXY_DRAIN_DELAY=1s", "PROXY_SHUTDOWN_TIMEOUT=1m")
	const users, callers = 6, 6
	for i := range users {
		f.put(fmt.Sprint("user", i), f.harvest.Authorize(fmt.Sprint("user", i)))
	}
	var refreshing atomic.Int64
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		refreshing.Add(1)
		defer refreshing.Add(-1)
		reply := httptest.NewRecorder()
		next.ServeHTTP(reply, r)
		time.Sleep(500 * time.Millisecond)
		relay(w, reply)
	})
	var endpoints [3]atomic.Pointer[pod]
	for i := range endpoints {
		endpoints[i].Store(f.pod())
	}

	var sent atomic.Int64
	var done atomic.Bool
	var load sync.WaitGroup
	defer load.Wait()
	defer done.Store(true)
	for caller := range callers {
		load.Go(func() {
			for !done.Load() && !t.Failed() {
				url := fmt.Sprint(endpoints[caller%3].Load().url, "/u/user", sent.Add(1)%users, "/v2/time_entries")
				f.fetch("POST", url, `{"hours":1}`).want(201, "hours")
			}
		})
	}
	for i := range endpoints {
		old, next := endpoints[i].Load(), f.pod()
		testrig.Eventually(t, "a refresh is under way", func() bool { return refreshing.Load() > 0 })
		// As in Kubernetes, the signal comes before the pod is taken out of service.
		old.terminate()
		old.AwaitLog("shutting down")
		endpoints[i].Store(next)
		old.wantExit(0)
	}
	done.Store(true)
	load.Wait()
	for i := range endpoints {
		endpoints[i].Load().terminate()
	}
	for i := range endpoints {
		endpoints[i].Load().wantExit(0)
	}
	t.Logf("%d writes, %d token calls", sent.Load(), f.harvest.TokenCalls())
	if created := f.harvest.CreatedEntries(); created != int(sent.Load()) {
		t.Errorf("%d writes made %d entries", sent.Load(), created)
	}
	for i := range users {
		f.awaitLiveGrant(fmt.Sprint("user", i))
	}
}

func TestPodOutlivesTheReaderOfItsLog(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", expired)
	address := "127.0.0.1:" + testrig.FreePort(t)
	f.set("PROXY_LISTEN=" + address)
	reader, log, err := os.Pipe()
	if err != nil {
		t.Fatal(err)
	}
	cmd := exec.CommandContext(t.Context(), testrig.Program("harvest-proxy"))
	cmd.Env, cmd.Stderr = f.environ, log
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	_ = log.Close()
	// The first line comes once the port is open.
	testrig.Must(io.ReadFull(reader, make([]byte, 1)))
	_ = reader.Close()
	f.fetch("GET", "http://"+address+"/u/alice"+f.whoAmI, "").is("alice")
	_ = cmd.Process.Signal(syscall.SIGTERM)
	if err := cmd.Wait(); err != nil {
		t.Error(err)
	}
	f.awaitLiveGrant("alice")
}

func TestHealthcheckAsksTheOperationsPort(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p := f.pod()
	f.set("PROXY_OPS_LISTEN="+strings.TrimPrefix(p.ops, "http://127.0.0.1"), "HARVEST_CLIENT_SECRET_FILE=/not/read")
	f.command(0, "", "healthcheck")
	p.Kill()
	f.command(1, "", "healthcheck")
}

func TestCallsToHarvestGoThroughHTTPSProxy(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	var asked testrig.Buffer
	egress := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		fmt.Fprintf(&asked, "%s %s; ", r.Method, r.RequestURI)
		w.WriteHeader(http.StatusForbidden)
	}))
	defer egress.Close()
	f.plant("alice", fresh)
	// Loopback too, but not by a name that net/http exempts.
	p := f.pod("HTTPS_PROXY="+egress.URL, "HARVEST_UPSTREAM_URL=https://api.localhost:1", "HARVEST_TOKEN_IN=query")
	if p.me("alice").wantError(502, "upstream_unreachable"); asked.String() != "CONNECT api.localhost:1; " {
		t.Errorf("the egress proxy was asked: %s", &asked)
	}
}
