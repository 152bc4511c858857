package connect

import (
	"context"
	"log/slog"
	"net/http"
	"net/http/cookiejar"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

// publicURL is never dialled: a browser hands its requests straight to the handler.
const publicURL = "https://connect.example/harvest"

var secondAccount = fake.Account{ID: 8, Name: "Second Company", Product: "harvest"}

// A fixture is the connect pages, with a Redis and a fake Harvest of their own. The person who signs in there is bob.
type fixture struct {
	t       *testing.T
	redis   *testrig.Redis
	harvest *fake.Harvest
	client  *harvest.Client
	store   *tokenstore.Store
	links   *Links
	handler http.Handler
	log     testrig.Buffer
	// beforePut, if set, runs before each grant is stored, and can make that fail.
	beforePut func() error
}

func newFixture(t *testing.T, apiVersion string) *fixture {
	f := &fixture{t: t, redis: testrig.RealRedis(t), harvest: fake.Start(fake.Options{V1: apiVersion == "v1"})}
	t.Cleanup(f.harvest.Close)
	version, _ := harvest.APIVersionNamed(apiVersion)
	f.client = &harvest.Client{
		APIVersion:   version,
		APIURL:       f.harvest.APIURL,
		AuthURL:      f.harvest.AuthURL,
		TokenInQuery: version.TokenInQuery,
		UserAgent:    "Tests (tests@example.com)",
		Transport:    &http.Transport{DisableKeepAlives: true},
		Application: func() harvest.Application {
			return harvest.Application{ID: f.harvest.ClientID, Secret: secret.New(f.harvest.ClientSecret)}
		},
	}
	f.store = testrig.Must(tokenstore.New(tokenstore.Config{Redis: f.redis.Client, KeyPrefix: "test:"}))
	t.Cleanup(func() { _ = f.store.Close(context.Background()) })
	f.links = &Links{Redis: f.redis.Client, KeyPrefix: "test:", PublicURL: publicURL}
	f.handler = Handler(f.links, f.client, f, slog.New(slog.NewTextHandler(&f.log, nil)))
	t.Cleanup(func() { f.wantNoSecrets("the log", f.log.String()) })
	return f
}

// Reconnect makes the fixture the handler's Saver.
func (f *fixture) Reconnect(ctx context.Context, user string, grant tokenstore.Grant) (tokenstore.Status, error) {
	if f.beforePut != nil {
		if err := f.beforePut(); err != nil {
			return tokenstore.Status{}, err
		}
	}
	return f.store.Reconnect(ctx, user, grant)
}

func (f *fixture) newLink(invitation Invitation) string {
	return testrig.Must(f.links.Create(f.t.Context(), invitation)).URL
}

// keys returns the keys of links and attempts that match pattern.
func (f *fixture) keys(pattern string) []string {
	return testrig.Must(f.redis.Client.Keys(f.t.Context(), "test:connect:"+pattern).Result())
}

// expire has Redis expire the keys that match pattern, as their time running out would.
func (f *fixture) expire(pattern string) {
	f.t.Helper()
	keys := f.keys(pattern)
	if len(keys) == 0 {
		f.t.Fatalf("no key matches %s", pattern)
	}
	for _, key := range keys {
		f.redis.Do("PEXPIREAT", key, "1")
	}
}

func (f *fixture) wantAliceHasBobsToken(account string) {
	f.t.Helper()
	token, gotAccount, err := f.store.Token(f.t.Context(), "alice")
	if err != nil {
		f.t.Fatalf("alice has no token: %v", err)
	}
	if person := f.harvest.IssuedTo(token); person != "bob" || gotAccount != account {
		f.t.Errorf("alice has the token of %q for account %q, want bob's for %q", person, gotAccount, account)
	}
}

func (f *fixture) wantAliceHasNoGrant() {
	f.t.Helper()
	if _, err := f.store.Status(f.t.Context(), "alice"); !problem.Is(err, problem.NotConnected) {
		f.t.Errorf("alice should have no grant, got the error %v", err)
	}
}

func (f *fixture) wantNoSecrets(where, text string) {
	f.t.Helper()
	for _, value := range f.harvest.Secrets() {
		if strings.Contains(text, value) || strings.Contains(text, url.QueryEscape(value)) {
			f.t.Errorf("%s holds a secret: %s", where, text)
		}
	}
}

// A browser keeps cookies, and follows no redirect by itself.
type browser struct {
	f   *fixture
	jar http.CookieJar
	// ctx is the context of its requests.
	ctx context.Context
}

func (f *fixture) newBrowser() *browser {
	return &browser{f: f, jar: testrig.Must(cookiejar.New(nil)), ctx: f.t.Context()}
}

func (b *browser) send(method, address, form string) response {
	b.f.t.Helper()
	req := httptest.NewRequestWithContext(b.ctx, method, address, strings.NewReader(form))
	req.Header.Set("Content-Type", "application/x-www-form-urlencoded")
	for _, cookie := range b.jar.Cookies(req.URL) {
		req.AddCookie(cookie)
	}
	recorder := httptest.NewRecorder()
	b.f.handler.ServeHTTP(recorder, req)
	b.jar.SetCookies(req.URL, recorder.Result().Cookies())
	b.f.wantNoSecrets("a page", recorder.Body.String())
	return response{t: b.f.t, ResponseRecorder: recorder}
}

func (b *browser) get(address string) response {
	b.f.t.Helper()
	return b.send(http.MethodGet, address, "")
}

func (b *browser) post(form url.Values) response {
	b.f.t.Helper()
	return b.send(http.MethodPost, publicURL+"/callback", form.Encode())
}

// consent opens link and allows access at the fake Harvest. It returns the parameters with which Harvest
// sends the browser back, whether in the query or in the fragment.
func (b *browser) consent(link string) url.Values {
	b.f.t.Helper()
	opened := b.get(link)
	opened.want(http.StatusFound, "")
	// Only the query is taken, because with a subdomain the address is that of the real Harvest.
	query := testrig.Must(url.Parse(opened.Header().Get("Location"))).RawQuery
	client := http.Client{
		Transport:     b.f.client.Transport,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	res := testrig.Must(client.PostForm(b.f.harvest.AuthURL+"/oauth2/authorize?"+query, url.Values{"answer": {"allow"}}))
	defer res.Body.Close()
	params, ok := strings.CutPrefix(res.Header.Get("Location"), publicURL+"/callback")
	if !ok {
		b.f.t.Fatalf("Harvest responded with %d %v", res.StatusCode, res.Header)
	}
	return testrig.Must(url.ParseQuery(params[1:]))
}

// callBack follows Harvest's redirect.
func (b *browser) callBack(params url.Values) response {
	b.f.t.Helper()
	return b.get(publicURL + "/callback?" + params.Encode())
}

// connect goes through the whole code flow.
func (b *browser) connect(link string) response {
	b.f.t.Helper()
	return b.callBack(b.consent(link))
}

// resume posts the form of the page that asked something after the callback with these params.
func (b *browser) resume(params url.Values, account string) response {
	b.f.t.Helper()
	return b.post(url.Values{"state": params["state"], "resume": {"1"}, "account": {account}})
}

type response struct {
	t *testing.T
	*httptest.ResponseRecorder
}

func (r response) want(status int, text string) {
	r.t.Helper()
	_, content, _ := strings.Cut(r.Body.String(), "<body>")
	if r.Code != status || !strings.Contains(content, text) {
		r.t.Fatalf("got %d %s\nwant %d with %q", r.Code, content, status, text)
	}
}

func (r response) wantConnected() {
	r.t.Helper()
	r.want(http.StatusOK, "Connected as")
}

func (r response) wantError(err *pageError) {
	r.t.Helper()
	r.want(err.status, err.title)
}

// failWith returns an interceptor that responds with status in Harvest's place.
func failWith(status int) fake.Interceptor {
	return func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { w.WriteHeader(status) }
}
