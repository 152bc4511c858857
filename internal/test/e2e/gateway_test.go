package e2e

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"net/http"
	"os"
	"regexp"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

const teamRules = `
- serviceAccount: billing/invoicer
  users: [alice]
  paths: [/v2/time_entries]
- serviceAccount: billing/invoicer
  users: [bob]
  paths: [/v2/users/me]
  readOnly: true
- serviceAccount: analytics/*
  users: ["*"]
  readOnly: true
`

// A rulesGateway is a pod whose gateway has teamRules, and which the test calls as a sidecar would.
type rulesGateway struct {
	*pod
	kubernetes *testrig.Kubernetes
	rulesFile  string
	origin     string
}

// newRulesGateway connects alice and bob.
func newRulesGateway(t *testing.T, environ ...string) *rulesGateway {
	f := newFixture(t, unlimited, realRedis, noSweep)
	g := &rulesGateway{kubernetes: testrig.NewKubernetes(t), rulesFile: testrig.File(t, teamRules)}
	f.put("alice", f.harvest.Authorize("alice"))
	f.put("bob", f.harvest.Authorize("bob"))
	f.set(g.kubernetes.Environ()...)
	f.set("PROXY_GATEWAY_LISTEN=127.0.0.1:0", "PROXY_GATEWAY_RULES_FILE="+g.rulesFile)
	f.set(environ...)
	g.pod = f.pod()
	g.origin = g.PortURL("gateway")
	return g
}

// bearer returns the header for a token, which must then show in no output.
func (g *rulesGateway) bearer(token string) string {
	g.f.secret(token[strings.LastIndexByte(token, '.')+1:])
	return "Authorization: Bearer " + token
}

func (g *rulesGateway) as(serviceAccount string) string {
	return g.bearer(g.kubernetes.Token(serviceAccount, "pod-1"))
}

func (g *rulesGateway) call(method, target string, headers ...string) response {
	body := ""
	if method == http.MethodPost {
		body = `{"hours": 1}`
		headers = append(headers, "Content-Type: application/json")
	}
	return g.f.fetch(method, g.origin+target, body, headers...)
}

// wantNothingLookedUp checks that no request has asked for a grant or reached Harvest.
func (g *rulesGateway) wantNothingLookedUp(apiCallsBefore int) {
	g.f.t.Helper()
	if lookups := g.metric("cache_lookups_total"); lookups > 0 || g.f.harvest.APICalls() > apiCallsBefore {
		g.f.t.Errorf("there were %v lookups of grants, and %d calls to Harvest", lookups, g.f.harvest.APICalls()-apiCallsBefore)
	}
}

func TestTheGatewayAllowsARequestThatOneRuleAllows(t *testing.T) {
	g := newRulesGateway(t)
	invoicer := g.as("billing/invoicer")
	g.call("POST", "/u/alice/v2/time_entries", invoicer).want(201, "")
	g.call("GET", "/u/alice/api/v2/time_entries", invoicer).want(200, "")
	g.call("GET", "/v2/users/me", invoicer, "X-Harvest-User: bob", "Host: harvest-proxy-gateway.harvest.svc").is("bob")
	g.call("GET", "/v2/users/me", g.as("analytics/anyone"), "X-Harvest-Default-User: alice").is("alice")
	g.call("GET", "/harvest-proxy/identity", invoicer).want(200, `{"serviceAccount":"billing/invoicer","pod":"pod-1","rules":[{`)
	if reviews := g.kubernetes.Reviews(); reviews != 2 {
		t.Errorf("two tokens took %d reviews", reviews)
	}
}

func TestNoOddRequestGetsAroundTheRules(t *testing.T) {
	g := newRulesGateway(t)
	before := g.f.harvest.APICalls()
	invoicer := g.as("billing/invoicer")
	reader := g.as("analytics/job")
	for _, c := range []struct {
		method, target string
		headers        []string
		lacks          string
	}{
		{"GET", "/u/alice/v2/users/me", []string{g.as("billing/default")}, "billing/default anything"},
		{"GET", "/u/alice/v2/users/me", []string{g.as("billing/default"), "X-Harvest-Caller: billing.invoicer"}, "billing/default"},
		{"GET", "/u/carol/v2/time_entries", []string{invoicer}, "billing/invoicer the user carol"},
		{"GET", "/v2/time_entries", []string{invoicer, "X-Harvest-Default-User: carol"}, "the user carol"},
		{"GET", "/v2/time_entries?access_token=user:carol", []string{invoicer, "X-Harvest-Default-User: alice"}, "the user carol"},
		{"GET", "/u/Alice/v2/time_entries", []string{invoicer}, "the user Alice"},
		{"POST", "/oauth2/token?grant_type=refresh_token&refresh_token=user:carol", []string{invoicer}, ""},
		// Each of these would pass if two rules could be combined.
		{"GET", "/u/alice/v2/users/me", []string{invoicer}, "the path /v2/users/me for the user alice"},
		{"GET", "/u/bob/v2/time_entries", []string{invoicer}, "the path"},
		{"POST", "/u/bob/v2/users/me", []string{invoicer}, "writes to"},

		{"GET", "/u/alice/v2/time_entries/../users/me", []string{invoicer}, "the path"},
		{"GET", "/u/alice/v2/time_entries/%2e%2e/users/me", []string{invoicer}, "the path"},
		{"GET", "/u/alice/v2/time_entries/%252e%252e%252fusers/me", []string{invoicer}, "the path"},
		{"GET", "/u/alice/v2/time_entries/..;/users/me", []string{invoicer}, "the path"},
		{"GET", "/u/alice/v2/time_entries/..%5cusers/me", []string{invoicer}, "the path"},
		{"GET", "/u/alice/v2/time_entries_of_all", []string{invoicer}, "the path"},
		{"GET", "/u/alice/u/bob/v2/users/me", []string{invoicer}, "the path"},
		{"GET", "/u/alice/api/v2/accounts", []string{invoicer, "X-Harvest-Tunnel: identity"}, "the path"},

		{"DELETE", "/u/alice/v2/time_entries/1", []string{reader}, "analytics/job writes to"},
		{"GET", "/u/alice/v2/time_entries/1?_method=delete", []string{reader}, "writes to"},
		{"GET", "/u/alice/v2/time_entries/1", []string{reader, "X-HTTP-Method-Override: DELETE"}, "writes to"},
		{"GET", "/u/alice/daily/timer/1", []string{reader}, "writes to"},
	} {
		got := g.call(c.method, c.target, c.headers...).wantError(403, "forbidden")
		if !strings.Contains(got.body, c.lacks) {
			t.Errorf("%s %s: want %q in %s", c.method, c.target, c.lacks, got.body)
		}
	}
	g.call("GET", "/u/alice/v2/time_entries", invoicer, "X-Harvest-User: bob").wantError(400, "ambiguous_user")
	g.call("GET", "/u/alice/v2/time_entries?access_token=user:bob", invoicer).wantError(400, "ambiguous_user")
	g.call("GET", "/v2/time_entries", reader, "X-Harvest-Default-User: a b").wantError(400, "invalid_user")

	// Bob is connected and carol is not, and the refusals must not tell.
	g.writeRules("- {serviceAccount: billing/invoicer, users: [alice]}")
	refusal := func(user string) string {
		return strings.ReplaceAll(g.call("GET", "/u/"+user+"/v2/time_entries", invoicer).body, user, "USER")
	}
	poll(t, "the refusals are alike", func() bool { return refusal("bob") == refusal("carol") })
	g.wantNothingLookedUp(before)
}

func (g *rulesGateway) writeRules(rules string) {
	testrig.Must(0, os.Rename(testrig.File(g.f.t, rules), g.rulesFile))
}

func TestTheGatewaysOwnPolicyAppliesButNotItsDefaultUser(t *testing.T) {
	g := newRulesGateway(t, "PROXY_READ_ONLY=true", "PROXY_ALLOWED_USERS=alice", "PROXY_DEFAULT_USER=alice")
	g.call("GET", "/v2/users/me", g.as("analytics/job")).wantError(400, "user_required")
	g.call("GET", "/u/bob/v2/users/me", g.as("analytics/job")).wantError(403, "forbidden")
	g.call("POST", "/u/alice/v2/time_entries", g.as("billing/invoicer")).wantError(403, "forbidden")
	g.call("GET", "/u/alice/v2/users/me", g.as("analytics/job")).is("alice")
}

func TestTheGatewayRefusesAnyTokenThatKubernetesDoesNotAccept(t *testing.T) {
	g := newRulesGateway(t)
	before := g.f.harvest.APICalls()
	issue := func(token testrig.PodToken) string {
		token.ServiceAccount = "analytics/job"
		return g.bearer(g.kubernetes.Issue(token))
	}
	for _, header := range []string{
		"Accept: */*",
		"Authorization: Bearer",
		"Authorization: Bearer user:alice",
		strings.Replace(g.as("analytics/job"), "Bearer", "Basic", 1),
		issue(testrig.PodToken{Audience: "https://kubernetes.default.svc"}),
		issue(testrig.PodToken{Expires: time.Now().Add(-time.Minute)}),
		g.bearer(g.kubernetes.Revoke(g.kubernetes.Token("analytics/job", "deleted"))),
	} {
		g.call("GET", "/u/alice/v2/users/me", header).wantError(401, "unauthenticated")
		g.call("GET", "/harvest-proxy/identity", header).wantError(401, "unauthenticated")
	}
	g.wantNothingLookedUp(before)
	g.awaitMetric(`errors_total{error="unauthenticated"}`, 14)

	accepted := g.as("analytics/job")
	g.call("GET", "/u/alice/v2/users/me", accepted).is("alice")
	g.kubernetes.SetDown(true)
	g.call("GET", "/u/alice/v2/users/me", accepted).is("alice")
	g.call("GET", "/u/alice/v2/users/me", g.as("analytics/job")).wantError(503, "overloaded")
	g.f.wantOutput(1, "no token can be reviewed", "doctor")
}

func TestTheCallerIsTheProvenOneAndItsTokenStaysAtTheGateway(t *testing.T) {
	g := newRulesGateway(t)
	invoicer := g.as("billing/invoicer")
	g.f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		sent := fmt.Sprint(r.URL, r.Header)
		if strings.Contains(sent, invoicer[len(invoicer)-26:]) || strings.Contains(sent, "X-Harvest-") {
			t.Errorf("Harvest got %s", sent)
		}
		next.ServeHTTP(w, r)
	})
	g.call("POST", "/v2/time_entries", invoicer, "X-Harvest-Caller: analytics.job", "X-Harvest-Default-User: alice",
		"X-Harvest-Host: 127.0.0.1:7480", "X-Harvest-Tunnel: api").want(201, "")

	g.awaitMetric(`caller_calls_total{caller="billing.invoicer"}`, 1)
	g.AwaitLog(`"msg":"write"`)
	audit := regexp.MustCompile(`"msg":"write".*`).FindString(g.Output.String())
	if !strings.Contains(audit, `"caller":"billing.invoicer","service_account":"billing/invoicer","pod":"pod-1"`) {
		t.Errorf("the audit line is %s", audit)
	}
}

func TestAReusedResponseGoesOnlyToWhomTheRulesAllow(t *testing.T) {
	g := newRulesGateway(t, "PROXY_REUSE=/v2=1h")
	const target = "/u/alice/v2/users/me"
	g.call("GET", target, g.as("analytics/first")).is("alice")
	second := g.as("analytics/second")
	poll(t, "the response is reused", func() bool {
		return strings.Contains(g.call("GET", target, second).header.Get("Cache-Status"), "hit")
	})
	g.call("GET", target, g.as("billing/invoicer")).wantError(403, "forbidden")
	g.call("GET", "/u/bob/v2/users/me", g.as("billing/invoicer")).is("bob")
	g.call("GET", target).wantError(401, "unauthenticated")
}

func TestARemovedRuleTakesEffectAndABadFileKeepsTheOldRules(t *testing.T) {
	startEarly(t)
	g := newRulesGateway(t)
	reader := g.as("analytics/job")
	g.writeRules("- serviceAccount: analytics/*\n  users: [bob]\n  readonly: true\n")
	g.AwaitLog("has a fault at line 3")
	g.call("GET", "/u/alice/v2/users/me", reader).is("alice")
	g.f.wantOutput(2, "has a fault at line 3", "serve")

	g.writeRules("[]")
	poll(t, "the rule has gone", func() bool { return g.call("GET", "/u/alice/v2/users/me", reader).isError("forbidden") })
}

func TestTheGatewayServesTLSAndFollowsItsCertificate(t *testing.T) {
	startEarly(t)
	caFile, certFile, keyFile := testrig.Certificates(t)
	g := newRulesGateway(t, "PROXY_GATEWAY_CERT_FILE="+certFile, "PROXY_GATEWAY_KEY_FILE="+keyFile)
	reader := g.as("analytics/job")
	callTrusting := func(caFile string) response {
		roots := x509.NewCertPool()
		roots.AppendCertsFromPEM(testrig.Must(os.ReadFile(caFile)))
		client := &http.Client{Transport: &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, DisableKeepAlives: true}}
		return g.f.fetchWith(t.Context(), client, "GET", strings.Replace(g.origin, "http", "https", 1)+"/u/bob/v2/users/me", "", reader)
	}
	callTrusting(caFile).is("bob")
	if plain := g.call("GET", "/u/bob/v2/users/me", reader); plain.status == http.StatusOK {
		t.Error("it serves plain HTTP too")
	}
	g.f.wantOutput(0, "it serves TLS", "doctor")

	newCA, newCert, newKey := testrig.Certificates(t)
	testrig.Must(0, os.Rename(newCert, certFile))
	testrig.Must(0, os.Rename(newKey, keyFile))
	poll(t, "it has the new certificate", func() bool { return callTrusting(newCA).status == http.StatusOK })

	g.f.set("PROXY_GATEWAY_CERT_FILE=", "PROXY_GATEWAY_KEY_FILE=")
	g.f.wantOutput(0, "cross the cluster's network in the clear", "doctor")
}
