package admin

import (
	"context"
	"encoding/json"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"regexp"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/admin/connect"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/internal/traffic/usage"
	"harvest-proxy/tokenstore"
)

// A fixture is Grants and the admin API, with a Redis and a fake Harvest of their own.
type fixture struct {
	t       *testing.T
	redis   *testrig.Redis
	harvest *fake.Harvest
	grants  *Grants
	api     http.Handler
	log     testrig.Buffer
	// A test may change these two.
	adminToken   string
	clientSecret string
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, redis: testrig.RealRedis(t), harvest: fake.Start(fake.Options{}), adminToken: "admin-token"}
	t.Cleanup(f.harvest.Close)
	f.clientSecret = f.harvest.ClientSecret
	version, _ := harvest.APIVersionNamed("v2")
	client := &harvest.Client{
		APIVersion: version,
		APIURL:     f.harvest.APIURL,
		AuthURL:    f.harvest.AuthURL,
		UserAgent:  "Tests (tests@example.com)",
		Transport:  &http.Transport{DisableKeepAlives: true},
		Application: func() harvest.Application {
			return harvest.Application{ID: f.harvest.ClientID, Secret: secret.New(f.clientSecret)}
		},
	}
	f.grants = &Grants{
		Store:   f.newStore(tokenstore.Config{Refresh: client.Refresh}),
		Links:   &connect.Links{Redis: f.redis.Client, KeyPrefix: "test:", PublicURL: "https://connect.example"},
		Harvest: client,
		Log:     slog.New(slog.NewTextHandler(&f.log, nil)),
	}
	report := usage.Report{Store: usage.Store{Redis: f.redis.Client, KeyPrefix: "test:"}}
	f.api = Handler(f.grants, report, func() secret.Value { return secret.New(f.adminToken) })
	return f
}

// newStore returns a store on the fixture's Redis.
func (f *fixture) newStore(cfg tokenstore.Config) *tokenstore.Store {
	cfg.Redis = f.redis.Client
	cfg.KeyPrefix = "test:"
	store := testrig.Must(tokenstore.New(cfg))
	f.t.Cleanup(func() { _ = store.Close(context.Background()) })
	return store
}

func toJSON(tokens fake.Tokens) string { return string(testrig.Must(json.Marshal(tokens))) }

func toGrant(tokens fake.Tokens) tokenstore.Grant {
	return testrig.Must(tokenstore.ParseGrant([]byte(toJSON(tokens))))
}

// put stores a grant without logging it.
func (f *fixture) put(user string, tokens fake.Tokens) {
	testrig.Must(f.grants.Store.Put(f.t.Context(), user, toGrant(tokens)))
}

func (f *fixture) putUnreadable(user string) {
	f.redis.Do("SET", "test:grant:{"+user+"}", "not JSON")
}

var changePattern = regexp.MustCompile(`msg="grant changed" action=(\S+) user=(\S+)`)

// wantChanges checks the changes that have been logged, each as "ACTION USER", in any order.
func (f *fixture) wantChanges(want ...string) {
	f.t.Helper()
	var got []string
	for _, match := range changePattern.FindAllStringSubmatch(f.log.String(), -1) {
		got = append(got, match[1]+" "+match[2])
	}
	slices.Sort(got)
	slices.Sort(want)
	if !slices.Equal(got, want) {
		f.t.Errorf("the log has the changes %q, want %q", got, want)
	}
}

// call makes a request such as "GET /admin/grants", with the admin token.
func (f *fixture) call(route, body string) response {
	f.t.Helper()
	return f.callAs("Bearer "+f.adminToken, route, body)
}

func (f *fixture) callAs(authorization, route, body string) response {
	f.t.Helper()
	method, path, _ := strings.Cut(route, " ")
	req := httptest.NewRequestWithContext(f.t.Context(), method, path, strings.NewReader(body))
	req.Header.Set("Authorization", authorization)
	recorder := httptest.NewRecorder()
	f.api.ServeHTTP(recorder, req)
	for _, value := range f.harvest.Secrets() {
		if strings.Contains(recorder.Body.String()+f.log.String(), value) {
			f.t.Errorf("%s has shown a secret, in %s or in %s", route, recorder.Body, &f.log)
		}
	}
	return response{t: f.t, route: route, ResponseRecorder: recorder}
}

type response struct {
	t     *testing.T
	route string
	*httptest.ResponseRecorder
}

func (r response) want(status int, text string) {
	r.t.Helper()
	if r.Code != status || !strings.Contains(r.Body.String(), text) {
		r.t.Errorf("%s: got %d %s\nwant %d with %s", r.route, r.Code, r.Body, status, text)
	}
}

func (r response) wantError(status int, code problem.Code) {
	r.t.Helper()
	r.want(status, `"error":"`+string(code)+`"`)
}

// decode returns the body of a successful response.
func decode[T any](r response) T {
	r.t.Helper()
	var result T
	if err := json.Unmarshal(r.Body.Bytes(), &result); err != nil || r.Code != http.StatusOK {
		r.t.Fatalf("%s: got %d %s", r.route, r.Code, r.Body)
	}
	if r.Header().Get("Content-Type") != "application/json" || r.Header().Get("Cache-Control") != "no-store" {
		r.t.Errorf("%s: got the headers %v", r.route, r.Header())
	}
	return result
}
