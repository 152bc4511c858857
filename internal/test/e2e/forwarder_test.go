package e2e

import (
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"io"
	"net/http"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"harvest-proxy/internal/admin/doctor"
	"harvest-proxy/internal/test/testrig"
)

const forwarderRules = `
- serviceAccount: billing/invoicer
  users: ["*"]
- serviceAccount: analytics/*
  users: [alice]
  paths: [/v2/users]
  readOnly: true
`

// A forwarding is a fixture with a Kubernetes API, for gateways and their forwarding sidecars.
type forwarding struct {
	*fixture
	kubernetes *testrig.Kubernetes
	tokenFile  string
}

func newForwarding(t *testing.T) *forwarding {
	f := &forwarding{fixture: newFixture(t, unlimited, realRedis, noSweep), kubernetes: testrig.NewKubernetes(t)}
	f.tokenFile = testrig.File(t, "")
	f.becomes("billing/invoicer")
	f.plant("alice", fresh)
	f.plant("bob", fresh)
	return f
}

// becomes puts a new token in the sidecars' file.
func (f *forwarding) becomes(serviceAccount string) {
	token := f.kubernetes.Token(serviceAccount, "app-1")
	// Only the signature is secret. The rest of a token is the same in others.
	f.secret(token[strings.LastIndex(token, ".")+1:])
	rewrite(f.t, f.tokenFile, token)
}

// gateway starts one, and returns it with its gateway port's address.
func (f *forwarding) gateway(environ ...string) (p *pod, address string) {
	own := []string{"PROXY_GATEWAY_LISTEN=127.0.0.1:0", "PROXY_GATEWAY_RULES_FILE=" + testrig.File(f.t, forwarderRules)}
	p = f.pod(slices.Concat(f.kubernetes.Environ(), own, environ)...)
	return p, strings.TrimPrefix(p.PortURL("gateway"), "http://")
}

// sidecarEnviron unsets the fixture's settings for Redis and Harvest, of which a sidecar has none.
func (f *forwarding) sidecarEnviron(gatewayURL string, more ...string) []string {
	var environ []string
	for _, variable := range f.environ {
		name, _, _ := strings.Cut(variable, "=")
		if !strings.HasPrefix(name, "GO") {
			environ = append(environ, name+"=")
		}
	}
	return slices.Concat(environ, []string{
		"PROXY_GATEWAY_URL=" + gatewayURL, "PROXY_GATEWAY_TOKEN_FILE=" + f.tokenFile,
		"PROXY_LISTEN=127.0.0.1:0", "PROXY_OPS_LISTEN=127.0.0.1:0", "LOG_LEVEL=debug",
	}, more)
}

func (f *forwarding) sidecar(gatewayURL string, environ ...string) *pod {
	return f.pod(f.sidecarEnviron(gatewayURL, environ...)...)
}

// pair starts a gateway, and a sidecar with environ.
func (f *forwarding) pair(environ ...string) (sidecar, gateway *pod) {
	gateway, address := f.gateway()
	return f.sidecar("http://"+address, environ...), gateway
}

func TestForwarderTakesEachWayOfNamingTheUser(t *testing.T) {
	f := newForwarding(t)
	f.plant("a/é", fresh)
	_, address := f.gateway()
	p := f.sidecar("http://" + address)
	const me = "/v2/users/me"
	p.me("alice").is("alice")
	p.me("a%2F%C3%A9").is("a/é")
	p.get("//u/alice/" + me).is("alice")
	p.get(me, "X-Harvest-User: bob").is("bob")
	p.get(me, "Authorization: Bearer user:bob").is("bob")
	p.get(me + "?access_token=user:bob").is("bob")
	p.get("/u/alice"+me, "Authorization: Bearer any-text", "Connection: Authorization").is("alice")
	p.get("/u/alice/api/v2/accounts").want(200, account)

	p.get(me).wantError(400, "user_required")
	p.get(me, "X-Harvest-Default-User: alice").wantError(400, "user_required")
	p.get("/u/alice"+me, "Authorization: Bearer user:bob").wantError(400, "ambiguous_user")
	p.get(me, "X-Harvest-User: alice", "Authorization: Bearer user:bob").wantError(400, "ambiguous_user")
	p.get(me, "Authorization: Bearer user:a b").wantError(400, "invalid_user")
	p.get("/u/"+me).wantError(400, "invalid_user")
	p.me("nobody").wantError(401, "not_connected")

	refresh := "grant_type=refresh_token&refresh_token=user:alice"
	f.fetch("POST", p.url+"/api/v2/oauth2/token", refresh).want(200, `"access_token":"user:alice"`)

	withDefault := f.sidecar("http://"+address, "PROXY_DEFAULT_USER=bob")
	withDefault.get(me).is("bob")
	withDefault.me("alice").is("alice")
	withDefault.get(me, "Authorization: Bearer user:alice").is("alice")
}

func TestLinksLeadBackToTheForwarder(t *testing.T) {
	f := newForwarding(t)
	p, _ := f.pair("PROXY_ALLOWED_HOSTS=sidecar.test")
	const page = "/v2/time_entries?per_page=1"
	next := func(target string, headers ...string) string {
		return decode[struct{ Links struct{ Next string } }](t, p.get(target, headers...).body).Links.Next
	}
	for _, c := range []struct{ got, want string }{
		{got: next("/u/alice" + page), want: p.url + "/u/alice/v2/time_entries?"},
		{got: next("/u/alice"+page, "X-Harvest-Host: other.test", "X-Harvest-Tunnel: api"), want: p.url + "/u/alice/v2/"},
		{got: next("/u/alice"+page, "Host: sidecar.test:1"), want: "http://sidecar.test:1/u/alice/v2/"},
		{got: next(page, "Authorization: Bearer user:alice"), want: p.url + "/v2/"},
	} {
		if !strings.HasPrefix(c.got, c.want) {
			t.Errorf("the link is %q, want one that starts with %q", c.got, c.want)
		}
	}
	f.fetch("GET", next(page+"&access_token=user:alice"), "").want(200, `"page":2`)
}

func TestForwarderRefusesBrowsersItself(t *testing.T) {
	f := newForwarding(t)
	p, gateway := f.pair()
	const me = "/u/alice/v2/users/me"
	for _, header := range []string{
		"Host: rebound.test", "Origin: https://page.test", "Sec-Fetch-Site: cross-site", "X-Http-Method-Override: TRACE",
	} {
		p.get(me, header).wantError(403, "forbidden")
	}
	f.fetch("TRACE", p.url+me, "").wantError(403, "forbidden")
	f.fetch("CONNECT", p.url+me, "").wantError(403, "forbidden")
	p.get(me, "Sec-Fetch-Site: none").is("alice")
	gateway.awaitMetric("requests_total", 1)
	p.awaitMetric("errors_total", 6)
}

func TestForwarderServesAsHTTPSProxy(t *testing.T) {
	if !isolated(t) {
		return
	}
	f := newForwarding(t)
	dir := t.TempDir()
	p, _ := f.pair("PROXY_CA_DIR=" + dir)
	asAlice := p.through(dir, "alice:x@")
	asAlice("GET", realMe, "").is("alice")
	asAlice("GET", p.url+"/v2/users/me", "").is("alice")
	p.through(dir, "")("GET", realMe, "", "Authorization: Bearer user:bob").is("bob")
	// Links stay as Harvest has sent them.
	asAlice("GET", "https://api.harvestapp.com/v2/time_entries?per_page=1", "").want(200, `"next":"`+f.harvest.APIURL)
	asAlice("GET", "https://id.getharvest.com/api/v2/accounts", "").want(200, account)

	asAlice("GET", "https://id.getharvest.com/v2/users/me", "").wantError(403, "forbidden")
	asAlice("GET", realMe, "", "Origin: https://page.test").wantError(403, "forbidden")
	asAlice("GET", realMe, "", "X-Harvest-User: bob").wantError(400, "ambiguous_user")
	p.through(dir, "a%0Ab:x@")("GET", realMe, "").wantError(400, "invalid_user")
}

func TestUploadsStreamThroughTheForwarder(t *testing.T) {
	f := newForwarding(t)
	p, _ := f.pair()
	var started atomic.Bool
	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		started.Store(true)
		digest := sha256.New()
		_, _ = io.Copy(digest, r.Body)
		fmt.Fprintf(w, "%x", digest.Sum(nil))
	})
	body := strings.Repeat(rand.Text(), 100_000)
	digest := fmt.Sprintf("%x", sha256.Sum256([]byte(body)))
	for _, rest := range []string{withLength(body), inOneChunk(body)} {
		started.Store(false)
		client := p.plainClient()
		most := len(rest) - 100
		testrig.Must(0, client.post("alice", rest[:most]))
		testrig.Eventually(t, "Harvest has the start of the upload", started.Load)
		testrig.Must(io.WriteString(client.conn, rest[most:]))
		client.response().want(200, digest)
	}
	f.fetch("POST", p.url+"/u/alice/v2/expenses", body, "Expect: 100-continue").want(200, digest)
}

func TestEarlyRefusalOfAnUploadReachesTheForwardersClient(t *testing.T) {
	f := newForwarding(t)
	p, _ := f.pair()
	const large = "Content-Length: 50000000\r\n\r\nonly the start"
	p.plainClient().postLater("nobody", large)().wantError(401, "not_connected")
	p.plainClient().postLater("alice", "Content-Length: 100000000\r\n\r\nonly the start")().wantError(413, "too_large")
	p.awaitMetric("requests_in_flight", 0)
}

func TestWriteWhoseClientHungUpAtTheForwarderIsNotCarriedOut(t *testing.T) {
	f := newForwarding(t)
	p, gateway := f.pair()
	large := entryOfSize(1100_000)
	hangUps := 0.0
	for user, rest := range map[string]string{
		"small":         withLength(entryOfSize(1)),
		"small-chunked": inOneChunk(entryOfSize(1)),
		"large":         withLength(large),
		"large-chunked": inOneChunk(large),
	} {
		f.plant(user, expired)
		refresh := f.holdTokenResponse()
		client := p.plainClient()
		testrig.Must(0, client.post(user, rest))
		refresh.await()
		_ = client.conn.Close()
		hangUps++
		p.awaitMetric(`requests_total{code="499"}`, hangUps)
		if len(rest) < len(large) {
			// The gateway has read all of this body, so it sees the hang-up while it waits.
			gateway.awaitMetric("requests_total", hangUps)
		}
		refresh.open()
		gateway.awaitMetric("requests_total", hangUps)
	}
	// This waits for the calls that Harvest is still working on.
	f.harvest.Close()
	if created := f.harvest.CreatedEntries(); created > 0 {
		t.Errorf("Harvest created %d entries", created)
	}
}

func TestForwarderRepeatsNothingThatAKilledGatewayHadTaken(t *testing.T) {
	f := newForwarding(t)
	gateway, address := f.gateway()
	service := testrig.NewRelay(t, address)
	p := f.sidecar("http://" + service.Addr)
	for _, c := range []struct{ method, body string }{{method: "GET"}, {method: "POST", body: entryOfSize(1)}} {
		next, nextAddress := f.gateway()
		// net/http repeats a request only on a connection that has been used before.
		p.me("alice").is("alice")
		before := f.harvest.APICalls()
		atHarvest := newGate(t)
		f.harvest.InterceptAPICalls(atHarvest.intercept)
		call := later(func() response {
			return f.fetch(c.method, p.url+"/u/alice/v2/time_entries", c.body, "Idempotency-Key: 1")
		})
		atHarvest.await()
		service.Point(nextAddress)
		gateway.Kill()

		got := call().wantError(502, "upstream_unreachable")
		atHarvest.open()
		if calls := f.harvest.APICalls() - before; calls != 1 || !strings.Contains(got.body, "gateway") {
			t.Errorf("a %s made %d calls, and gave %s", c.method, calls, got.body)
		}
		gateway = next
	}
}

func TestRollingReplacementOfTheGatewayFailsNoCall(t *testing.T) {
	startEarly(t)
	f := newForwarding(t)
	old, oldAddress := f.gateway("PROXY_DRAIN_DELAY=10s")
	replacement, newAddress := f.gateway()
	service := testrig.NewRelay(t, oldAddress)
	busy := f.sidecar("http://" + service.Addr)
	idle := f.sidecar("http://" + service.Addr)
	var writes atomic.Int64
	write := func(p *pod) {
		f.fetch("POST", p.url+"/u/alice/v2/time_entries", entryOfSize(1)).want(201, "")
		writes.Add(1)
	}
	write(idle)
	write(busy)

	var writers sync.WaitGroup
	for range 3 {
		writers.Go(func() {
			poll(t, "the old gateway has exited", func() bool {
				write(busy)
				return old.Exited()
			})
		})
	}
	old.terminate()
	old.AwaitLog("shutting down")
	service.Point(newAddress)
	writers.Wait()
	old.wantExit(0)
	write(idle)
	write(busy)
	if created := f.harvest.CreatedEntries(); int64(created) != writes.Load() || replacement.metric("requests_total") == 0 {
		t.Errorf("%d writes created %d entries", writes.Load(), created)
	}
}

func TestForwarderInANewPodWaitsForItsGateway(t *testing.T) {
	f := newForwarding(t)
	address := "127.0.0.1:" + testrig.FreePort(t)
	p := f.sidecar("http://"+address, "KUBERNETES_SERVICE_HOST=127.0.0.1")
	call := p.plainClient().postLater("alice", withLength(entryOfSize(1)))
	p.awaitMetric("requests_in_flight", 1)
	f.gateway("PROXY_GATEWAY_LISTEN=" + address)
	call().want(201, "")
}

func TestForwarderFollowsItsTokenAndItsCA(t *testing.T) {
	startEarly(t)
	f := newForwarding(t)
	ca, cert, key := testrig.Certificates(t)
	trusted, _, _ := testrig.Certificates(t)
	_, address := f.gateway("PROXY_GATEWAY_CERT_FILE="+cert, "PROXY_GATEWAY_KEY_FILE="+key)
	p := f.sidecar("https://"+address, "PROXY_GATEWAY_CA_FILE="+trusted)
	if got := p.me("bob").wantError(502, "upstream_unreachable"); !strings.Contains(got.body, "PROXY_GATEWAY_CA_FILE") {
		t.Errorf("an untrusted certificate gave %s", got.body)
	}

	rewrite(t, trusted, readFile(ca))
	poll(t, "the new CA is trusted", func() bool { return p.me("bob").status == 200 })
	testrig.Must(0, os.Remove(f.tokenFile))
	p.AwaitLog("the old value stays")
	p.me("bob").is("bob")
	f.becomes("analytics/reports")
	poll(t, "the new token is sent", func() bool { return p.me("bob").isError("forbidden") })
	p.me("alice").is("alice")
}

func TestForwarderHasTheHooksTheMetricsAndAGracefulShutdown(t *testing.T) {
	f := newForwarding(t)
	p, _ := f.pair("PROXY_DRAIN_DELAY=1h", "REDIS_URL=nonsense")
	p.AwaitLog("REDIS_URL is ignored")
	ops := []string{"PROXY_OPS_LISTEN=" + strings.TrimPrefix(p.ops, "http://")}
	wantEnd(t, f.launch("harvest-proxy", "", ops, "healthcheck", "--wait", "1m"), 0, "ok")
	if runtime.GOOS == "linux" {
		wantEnd(t, f.launch("harvest-proxy", "", ops, "prestop"), 0, "ok")
	}
	f.fetch("GET", p.ops+"/readyz", "").want(200, "ok")
	p.me("alice").is("alice")
	p.awaitMetric("requests_total", 1)
	names := captures(`# TYPE harvest_proxy_(\w+)`, f.fetch("GET", p.ops+"/metrics", "").body)
	want := "build_info errors_total log_lines_dropped_total request_duration_seconds requests_in_flight requests_total"
	if strings.Join(names, " ") != want {
		t.Errorf("the metrics are %v", names)
	}

	p.terminate()
	p.AwaitLog("shutting down")
	f.fetch("GET", p.ops+"/readyz", "").want(503, "shutting down")
	p.me("alice").is("alice")

	quick, _ := f.pair()
	atHarvest := newGate(t)
	f.harvest.InterceptAPICalls(atHarvest.intercept)
	call := later(func() response { return quick.me("alice") })
	atHarvest.await()
	quick.terminate()
	quick.AwaitLog("shutting down")
	atHarvest.open()
	call().is("alice")
	quick.wantExit(0)
}

func TestCommandsSayWhatAForwarderCannotDo(t *testing.T) {
	f := newForwarding(t)
	address := "127.0.0.1:" + testrig.FreePort(t)
	f.set(f.sidecarEnviron("http://" + address)...)
	for _, command := range []string{"grants list", "grants delete alice", "connect alice", "usage"} {
		f.wantOutput(2, "does not work here", strings.Fields(command)...)
	}
	f.wantOutput(2, "run does not work with PROXY_GATEWAY_URL", "run", "true")
	f.set("PROXY_LISTEN=" + address)
	f.wantOutput(2, "own PROXY_LISTEN", "serve")
	f.set("PROXY_READ_ONLY=true")
	f.wantOutput(2, "the gateway's rules", "serve")
}

// wantFinding runs doctor in a sidecar, and looks for a finding that has text in its detail or its fix.
func (f *forwarding) wantFinding(level doctor.Level, text, gatewayURL string, environ ...string) {
	f.t.Helper()
	p := f.launch("harvest-proxy", "", f.sidecarEnviron(gatewayURL, environ...), "doctor", "--json")
	code := p.Wait()
	found := slices.ContainsFunc(decode[[]doctor.Finding](f.t, p.Output.String()), func(finding doctor.Finding) bool {
		return finding.Level == level && strings.Contains(finding.Detail+" "+finding.Fix, text)
	})
	if !found || (code == 1) != (level == doctor.Problem) {
		f.t.Errorf("doctor exited with %d, and was to find %s %q:\n%s", code, level, text, &p.Output)
	}
}

func TestDoctorInAForwarderSaysWhoThePodIsAndWhatIsWrong(t *testing.T) {
	f := newForwarding(t)
	ca, cert, key := testrig.Certificates(t)
	_, withTLS := f.gateway("PROXY_GATEWAY_CERT_FILE="+cert, "PROXY_GATEWAY_KEY_FILE="+key)
	gateway, address := f.gateway()
	plainURL := "http://" + address

	f.wantFinding(doctor.OK, "app-1, with the ServiceAccount billing/invoicer", "https://"+withTLS, "PROXY_GATEWAY_CA_FILE="+ca)
	f.wantFinding(doctor.Warning, "in the clear", plainURL)
	f.wantFinding(doctor.Warning, "PROXY_REUSE is ignored", plainURL, "PROXY_REUSE=/v2=1m")
	f.wantFinding(doctor.Problem, "PROXY_GATEWAY_CA_FILE", "https://"+withTLS)
	f.wantFinding(doctor.Problem, "The gateway serves TLS", "http://"+withTLS)
	f.wantFinding(doctor.Problem, "does not serve TLS", "https://"+address)
	f.wantFinding(doctor.Problem, "with https://", "http://"+withTLS)
	f.wantFinding(doctor.Problem, "not as a gateway does", gateway.url)
	f.wantFinding(doctor.Problem, "network policies", "http://127.0.0.1:"+testrig.FreePort(t))

	f.becomes("analytics/reports")
	f.wantFinding(doctor.OK, "may read /v2/users as alice", plainURL, "PROXY_DEFAULT_USER=alice")
	f.wantFinding(doctor.Problem, "no rule allows the default user", plainURL, "PROXY_DEFAULT_USER=bob")
	f.becomes("other/app")
	f.wantFinding(doctor.Problem, "no rule names other/app", plainURL)
	f.becomes("billing/invoicer")
	f.kubernetes.Revoke(readFile(f.tokenFile))
	f.wantFinding(doctor.Problem, "the audience harvest-proxy", plainURL)
	f.becomes("billing/invoicer")
	f.kubernetes.SetDown(true)
	f.wantFinding(doctor.Problem, "TokenReviews", plainURL)
}
