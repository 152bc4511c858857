package e2e

import (
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

const asForm = "Content-Type: application/x-www-form-urlencoded"

func (p *pod) trySignIn(token string, headers ...string) response {
	return p.f.fetch("POST", p.ops+"/console/sign-in", url.Values{"token": {token}}.Encode(), append(headers, asForm)...)
}

// signIn returns the header that carries the session.
func (p *pod) signIn() string {
	cookie := testrig.Must(http.ParseSetCookie(p.trySignIn(adminToken).header.Get("Set-Cookie")))
	return "Cookie: " + cookie.Name + "=" + cookie.Value
}

func (p *pod) console(method, path string, headers ...string) response {
	return p.f.fetch(method, p.ops+"/console/"+path, "", headers...)
}

func (a response) wantSentToSignIn() {
	a.t.Helper()
	if a.status != http.StatusSeeOther || a.header.Get("Location") != "/console/sign-in" {
		a.t.Errorf("got %d %s, want to be sent to the sign-in", a.status, a.body)
	}
}

func TestConsoleLetsInOnlyThoseWhoHaveSignedIn(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_PUBLIC_URL=http://127.0.0.1:1")
	f.plant("alice", fresh)
	f.pod().console("GET", "sign-in").want(404, "")
	p, replica, rotated := f.adminPod(), f.adminPod(), f.pod("PROXY_ADMIN_TOKEN=another"+adminToken)
	session := p.signIn()
	longer := strings.Replace(session, "=1", "=2", 1)
	for _, credential := range []string{"Cookie: none", session + "0", longer, "Cookie: harvest_proxy_console=" + adminToken, "Authorization: Bearer " + adminToken} {
		for _, request := range []string{"GET ", "GET grants", "GET delete?user=alice", "POST delete?user=alice", "POST refresh?user=alice", "POST link?user=alice"} {
			method, path, _ := strings.Cut(request, " ")
			p.console(method, path, credential).wantSentToSignIn()
		}
	}
	f.fetch("GET", p.ops+"/admin/grants", "", session).wantError(401, "forbidden")
	rotated.console("GET", "grants", session).wantSentToSignIn()

	got := replica.console("GET", "grants", session)
	policy := got.header.Get("Content-Security-Policy")
	if got.want(200, "alice"); !strings.HasPrefix(policy, "default-src 'none';") || !strings.Contains(policy, "frame-ancestors 'none'") ||
		!strings.Contains(policy, "form-action 'self'") || strings.Contains(policy, "unsafe") || strings.Contains(policy, "script") || got.header.Get("Cache-Control") != "no-store" {
		t.Errorf("the page has the headers %v", got.header)
	}
	cookie := testrig.Must(http.ParseSetCookie(p.trySignIn(adminToken, "Origin: https://ops.example", "Host: ops.example").header.Get("Set-Cookie")))
	if !cookie.Secure || !cookie.HttpOnly || cookie.SameSite != http.SameSiteStrictMode {
		t.Errorf("behind TLS, the cookie is %v", cookie)
	}

	p.console("POST", "sign-out", session).wantSentToSignIn()
	p.console("GET", "grants", session).wantSentToSignIn()
	if f.wantTokenCalls(0); f.raw("alice") == "" {
		t.Error("the grant was deleted")
	}
}

func TestConsoleRefusesWhatAnotherSiteHasSent(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	p := f.adminPod()
	session := p.signIn()
	for _, sign := range []string{"Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Origin: http://127.0.0.1:1", "Origin: null"} {
		p.console("POST", "delete?user=alice", session, sign).want(403, "another site")
		p.trySignIn(adminToken, sign).want(403, "another site")
	}
	p.console("GET", "grants", session, "Sec-Fetch-Site: same-site", "Sec-Fetch-Dest: iframe").want(403, "another site")
	p.console("GET", "delete?user=alice", session, "Sec-Fetch-Site: same-site", "Sec-Fetch-Dest: document").want(200, "Delete the grant of alice?")
	p.console("GET", "refresh?user=alice", session).want(404, "no such page")
	if f.wantTokenCalls(0); f.raw("alice") == "" {
		t.Fatal("the grant was deleted")
	}
	p.console("POST", "delete?user=alice", session, "Origin: "+p.ops).want(303, "")
	p.AwaitLog(`"via":"console","action":"delete","user":"alice"`)
}

func TestConsoleClaimsNoActionThatRedisContradicts(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	p := f.adminPod()
	session := p.signIn()
	for query, told := range map[string]bool{"deleted=bob": true, "refreshed=alice&q=bob": true, "deleted=alice&q=bob": false, "refreshed=bob": false} {
		got := p.console("GET", "grants?"+query, session)
		if got.want(200, "Grants"); strings.Contains(got.body, "The grant of ") != told {
			t.Errorf("%s: the notice is there: %v", query, !told)
		}
	}
}

func TestConsoleSlowsWrongSignInsButNotThoseWhoAreIn(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p := f.adminPod()
	session := p.signIn()
	var checked, slowed atomic.Int64
	burst([]*pod{p}, 30, func(p *pod) {
		if got := p.trySignIn(f.harvest.ClientSecret); got.status == http.StatusForbidden {
			checked.Add(1)
		} else if got.want(429, "too many wrong tries"); got.header.Get("Retry-After") != "" {
			slowed.Add(1)
		}
	})
	// A slow machine can outlast the first few waits.
	if checked.Load() < 3 || checked.Load() > 7 || checked.Load()+slowed.Load() != 30 {
		t.Errorf("%d tries were checked, and %d slowed", checked.Load(), slowed.Load())
	}
	p.AwaitLog("wrong sign-in to the console")
	p.console("GET", "", session).want(200, "Overview")
	testrig.Eventually(t, "the right token works again", func() bool { return p.trySignIn(adminToken).status == http.StatusSeeOther })
}

func TestConsoleSaysWhatIsWrongWithRedisOrRefreshing(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		begin outage
		says  string
	}{"frozen": {freeze, "Redis is not answering"}, "out of memory": {fillMemory, "Redis is out of memory"}} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{}, realRedis)
			f.put("alice", f.harvest.Authorize("alice"))
			p := f.adminPod()
			end := c.begin(f.redis)
			session := p.signIn()
			p.console("GET", "", session).want(200, c.says)
			p.console("POST", "refresh?user=alice", session).want(503, c.says)
			end()
			testrig.Eventually(t, "all is well again", func() bool { return strings.Count(p.console("GET", "", session).body, `"badge ok"`) == 2 })
		})
	}
	t.Run("breaker", func(t *testing.T) {
		f := newFixture(t, fake.Options{}, realRedis)
		f.importDue("idle", 10)
		f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(http.StatusGatewayTimeout) })
		p := f.adminPod()
		p.awaitMetric("breaker_open", 1)
		p.console("GET", "", p.signIn()).want(200, "Refreshing is stopped")
	})
}
