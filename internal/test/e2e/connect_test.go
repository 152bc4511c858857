package e2e

import (
	"fmt"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/http/httputil"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

func (f *fixture) ingress() (callbackPod *pod, publicURL string) {
	f.t.Helper()
	pods, publicURL := f.ingressPods()
	return pods[1], publicURL
}

// ingressPods starts two pods behind one public URL: the first serves the links,
// and the second the callback. The URL is another site than Harvest's.
func (f *fixture) ingressPods() (pods []*pod, publicURL string) {
	f.t.Helper()
	routes := http.NewServeMux()
	server := httptest.NewServer(routes)
	f.t.Cleanup(server.Close)
	publicURL = strings.Replace(server.URL, "127.0.0.1", "localhost", 1)
	f.set("PROXY_PUBLIC_URL="+publicURL, "PROXY_CACHE_TTL=0s")
	pods = f.pods(2)
	for i, pattern := range []string{"/connect/", "/callback"} {
		routes.Handle(pattern, httputil.NewSingleHostReverseProxy(testrig.Must(url.Parse(pods[i].PortURL("connect")))))
	}
	routes.HandleFunc("/favicon.ico", func(w http.ResponseWriter, _ *http.Request) { w.WriteHeader(http.StatusNoContent) })
	return pods, publicURL
}

func (f *fixture) link(user string, flags ...string) string {
	f.t.Helper()
	return regexp.MustCompile(`(?m)^https?://\S+$`).FindString(f.command(0, "", append([]string{"connect", user}, flags...)...))
}

// A visitor keeps cookies as a browser does, and follows no redirect by itself.
type visitor struct {
	f      *fixture
	client http.Client
}

func (f *fixture) visitor() *visitor {
	v := &visitor{f, *f.client}
	v.client.Jar = testrig.Must(cookiejar.New(nil))
	return v
}

func (v *visitor) get(address string) response {
	return v.f.fetchWith(v.f.t.Context(), &v.client, "GET", address, "")
}

func (v *visitor) post(address string, form url.Values) response {
	return v.f.fetchWith(v.f.t.Context(), &v.client, "POST", address, form.Encode(), "Content-Type: application/x-www-form-urlencoded")
}

// consent opens a link, answers Harvest, and returns where Harvest sends the browser back to.
func (v *visitor) consent(link, reply string) string {
	v.f.t.Helper()
	opened := v.get(link)
	opened.want(http.StatusFound, "")
	return v.answerHarvest(opened.header.Get("Location"), reply)
}

func (v *visitor) answerHarvest(consentURL, reply string) string {
	// Not through the fixture: Harvest's own answer rightly holds the code.
	query := testrig.Must(url.Parse(consentURL)).RawQuery
	res := testrig.Must(v.client.PostForm(v.f.harvest.AuthURL+"/oauth2/authorize?"+query, url.Values{"answer": {reply}}))
	defer res.Body.Close()
	return res.Header.Get("Location")
}

// resume sends the form of a page that asks something.
func (v *visitor) resume(publicURL string, page response, account string) response {
	state := regexp.MustCompile(`name="state" value="([^"]+)"`).FindStringSubmatch(page.body)
	if state == nil {
		v.f.t.Fatalf("the page has no form: %s", page.body)
	}
	return v.post(publicURL+"/callback", url.Values{"state": {state[1]}, "resume": {"1"}, "account": {account}})
}

func (a response) wantPage(status int, text string) {
	a.t.Helper()
	a.want(status, text)
	policy := a.header.Get("Content-Security-Policy")
	if !strings.HasPrefix(policy, "default-src 'none';") || strings.Contains(policy, "unsafe") ||
		a.header.Get("Cache-Control") != "no-store" || a.header.Get("Referrer-Policy") != "no-referrer" {
		a.t.Errorf("the page has the headers %v", a.header)
	}
}

func TestLinkSurvivesPreviewsAndIsUsedUpBySuccess(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p, _ := f.ingress()
	link := f.link("alice")
	for range 3 {
		f.visitor().get(link).wantPage(http.StatusFound, "")
	}
	first, second := f.visitor(), f.visitor()
	firstBack, secondBack := first.consent(link, "allow"), second.consent(link, "allow")

	f.visitor().get(firstBack).wantPage(400, "another browser")
	second.get(firstBack).wantPage(400, "another browser")
	f.wantTokenCalls(0)
	first.get(firstBack).wantPage(200, "bob Example (bob@example.com)")
	p.me("alice").is("bob")
	p.AwaitLog(`"msg":"grant changed","via":"connect","action":"put","user":"alice"`)

	second.get(secondBack).wantPage(410, "has been used")
	first.get(link).wantPage(410, "has been used")
	f.wantTokenCalls(1)
}

func TestFailedConnectionsExplainThemselvesAndChangeNothing(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p, publicURL := f.ingress()
	f.put("alice", f.harvest.Authorize("alice"))
	before, link, v := f.raw("alice"), f.link("alice"), f.visitor()
	withCode := func(code string) string {
		return regexp.MustCompile(`code=[^&]*`).ReplaceAllLiteralString(v.consent(link, "allow"), code)
	}

	v.get(v.consent(link, "deny")).wantPage(403, "Access was not granted")
	v.get(withCode("code=Ao%2ByCqyGInOKuHVIMkwZGlk%2Nvq9Kt3e%3D%3D")).wantPage(400, "malformed")
	// A link for the code flow takes no token from the browser.
	v.get(withCode("access_token="+url.QueryEscape(f.harvest.PersonalToken("other")))).wantPage(400, "malformed")
	f.wantTokenCalls(0)
	back := withCode("code=unknown")
	v.get(back).wantPage(502, "did not complete the sign-in")
	v.get(back).wantPage(400, "cannot be finished here")
	f.wantTokenCalls(1)

	f.harvest.LogIn("bob", fake.Account{ID: 7, Product: "forecast"})
	v.get(v.consent(link, "allow")).wantPage(422, "no Harvest account")
	f.harvest.LogIn("bob", fake.DefaultAccount, fake.Account{ID: 8, Product: "harvest"})
	v.get(v.consent(link, "allow")).wantPage(200, "Choose a Harvest account")

	f.visitor().get(publicURL+"/callback").wantPage(400, "cannot be finished here")
	v.get(publicURL+"/connect/GUESSED").wantPage(410, "expired")
	f.fetch("GET", p.PortURL("connect")+"/metrics", "").wantPage(404, "no such page")
	for _, key := range f.redis.Client.Keys(t.Context(), "harvest:connect:*").Val() {
		if life := f.redis.Client.TTL(t.Context(), key).Val(); life <= 0 || life > 24*time.Hour {
			t.Errorf("%s lasts %v", key, life)
		}
		f.responses[key+f.redis.Client.Get(t.Context(), key).Val()] = true
		f.redis.Do("DEL", key)
	}
	v.get(link).wantPage(410, "expired")
	if f.raw("alice") != before {
		t.Error("the existing grant was changed")
	}
}

func TestAccountComesFromTheScopeTheListOrThePerson(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p, publicURL := f.ingress()
	f.harvest.LogIn("bob", fake.Account{ID: 7, Product: "forecast"}, fake.Account{ID: 8, Name: "Eight", Product: "harvest"}, fake.DefaultAccount)
	v := f.visitor()
	connect := func(user, scope string, flags ...string) response {
		return v.get(regexp.MustCompile(`scope=[^&]*`).ReplaceAllLiteralString(v.consent(f.link(user, flags...), "allow"), "scope="+scope))
	}
	wantAccount := func(user, want string) {
		t.Helper()
		if p.me(user).is("bob"); f.stored(user).AccountID != want {
			t.Errorf("%s has account %q, want %s", user, f.stored(user).AccountID, want)
		}
	}

	connect("scoped", "forecast:7+harvest:8").wantPage(200, "Eight")
	wantAccount("scoped", "8")

	question := connect("asked", "all", "--return-to", "https://app.example/done?a=1")
	f.visitor().resume(publicURL, question, "8").wantPage(400, "another browser")
	v.resume(publicURL, question, "7").wantPage(200, "Choose a Harvest account")
	if got := v.resume(publicURL, question, account); got.status != 303 || got.header.Get("Location") != "https://app.example/done?a=1" {
		t.Errorf("got %d %v", got.status, got.header)
	}
	wantAccount("asked", account)

	f.harvest.InterceptAccountLookups(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusServiceUnavailable)
	})
	connect("unchecked", "harvest:8").wantPage(200, "Connected")
	wantAccount("unchecked", "8")
	connect("unknown", "harvest:all").wantPage(200, "Connected")
	f.awaitLiveGrant("unknown")
}

func TestSubdomainLimitsV1ToOneCompany(t *testing.T) {
	t.Parallel()
	for subdomain, want := range map[string]int{"example": 200, "other": 403} {
		t.Run(subdomain, func(t *testing.T) {
			f := newFixture(t, fake.Options{V1: true}, testrig.AnyRedis, "HARVEST_SUBDOMAIN="+subdomain)
			_, publicURL := f.ingress()
			v := f.visitor()
			// The address is only looked at. The answer goes to the fake Harvest.
			consentURL := v.get(f.link("alice")).header.Get("Location")
			if !strings.HasPrefix(consentURL, fmt.Sprintf("https://%s.harvestapp.com/oauth2/authorize?client_id=%s&", subdomain, url.QueryEscape(f.harvest.ClientID))) {
				t.Errorf("the link leads to %s", consentURL)
			}
			f.harvest.InterceptAPICalls(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
				w.WriteHeader(http.StatusInternalServerError)
			})
			unconfirmed := v.get(v.answerHarvest(consentURL, "allow"))
			unconfirmed.wantPage(502, "Try again")
			f.harvest.InterceptAPICalls(nil)
			if v.resume(publicURL, unconfirmed, "").wantPage(want, ""); (f.raw("alice") != "") != (want == 200) {
				t.Errorf("stored: %v", f.raw("alice") != "")
			}
		})
	}
}

func TestConnectPagesFollowThePublicURL(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	if p := f.pod(); strings.Contains(p.Output.String(), `"connect":`) {
		t.Error("the connect port is open without PROXY_PUBLIC_URL")
	}
	f.command(2, "", "connect", "alice")

	f.set("PROXY_PUBLIC_URL=https://tools.example/harvest/")
	f.command(2, "", "connect", "alice", "--return-to", "javascript:alert(1)")
	pages, path := f.pod().PortURL("connect"), strings.TrimPrefix(f.link("alice"), "https://tools.example/harvest")
	for _, prefix := range []string{"", "/harvest"} {
		got := f.fetch("GET", pages+prefix+path, "")
		cookie, err := http.ParseSetCookie(got.header.Get("Set-Cookie"))
		if err != nil || !cookie.Secure || !cookie.HttpOnly || cookie.Path != "/harvest/callback" ||
			!strings.Contains(got.header.Get("Location"), url.QueryEscape("https://tools.example/harvest/callback")) {
			t.Errorf("got %d %v", got.status, got.header)
		}
	}
}
