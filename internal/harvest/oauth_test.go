package harvest

import (
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/secret"
)

// refreshAgainst makes one refresh, and checks that it was exactly one request.
func refreshAgainst(t *testing.T, handler http.HandlerFunc) (*oauth2.Token, error) {
	t.Helper()
	var calls atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		calls.Add(1)
		handler(w, r)
	}))
	defer server.Close()
	version, _ := APIVersionNamed("v1")
	c := &Client{APIVersion: version, AuthURL: server.URL, Application: func() Application { return Application{"id+/=", secret.New("SECRET")} }, UserAgent: "agent", Transport: NewTransport()}
	token, err := c.Refresh(t.Context(), "SPENT+/=")
	if calls.Load() != 1 {
		t.Errorf("%d requests", calls.Load())
	}
	return token, err
}

func TestRefreshIsOneFormWithEverythingEscapedOnce(t *testing.T) {
	_, _ = refreshAgainst(t, func(_ http.ResponseWriter, r *http.Request) {
		_ = r.ParseForm()
		got := fmt.Sprint(r.Method, r.RequestURI, " ", r.PostForm, r.Header["Accept"], r.Header["User-Agent"], r.Header["Authorization"])
		if want := "POST/oauth2/token map[client_id:[id+/=] client_secret:[SECRET] grant_type:[refresh_token] refresh_token:[SPENT+/=]] [application/json] [agent] []"; got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	})
}

func TestNoOddityInAResponseLosesItsTokens(t *testing.T) {
	const tokens, usual = `"access_token":"a+/=","refresh_token":"r+\/\u003d"`, 18 * time.Hour
	for body, life := range map[string]time.Duration{
		`{` + tokens + `,"expires_in":3600}`:                           time.Hour,
		`{"expires_in":3600.0,` + tokens + `}`:                         time.Hour,
		`{"expires_in":"3600","token_type":7,` + tokens + `}`:          time.Hour,
		"\uFEFF \n{" + tokens + `,"expires_in":3.6e3} trailing`:        time.Hour,
		`{"scope":["a",{"b":1}],"error":null,` + tokens + `}`:          usual,
		`{"expires_in":"soon",` + tokens + `}`:                         usual,
		`{"expires_in":-1,` + tokens + `}`:                             usual,
		`{"expires_in":1e99,` + tokens + `}`:                           usual,
		`{` + tokens + `,"expi`:                                        usual,
		`access_token=a%2B%2F%3D&refresh_token=r+/=&expires_in=3600&%`: time.Hour,
	} {
		for _, label := range []string{"application/json", "text/plain", "text/html"} {
			token, err := refreshAgainst(t, func(w http.ResponseWriter, _ *http.Request) {
				w.Header().Set("Content-Type", label)
				// The response claims to be longer than it is, so it is also cut short.
				w.Header().Set("Content-Length", "999")
				fmt.Fprint(w, body)
			})
			if err != nil || token.AccessToken != "a+/=" || token.RefreshToken != "r+/=" || time.Until(token.Expiry).Round(time.Minute) != life {
				t.Errorf("%s as %s: got %+v, %v", body, label, token, err)
			}
		}
	}
}

func TestRefusalsKeepOnlyAKnownCode(t *testing.T) {
	for _, c := range []struct {
		status     int
		body, code string
	}{
		{400, `{"error":"invalid_grant","error_description":"SPENT+/= is used"}`, "invalid_grant"},
		{401, `{"error":"invalid_client","client_secret":"SECRET"}`, "invalid_client"},
		{400, `{"error":"SECRET"}`, ""},
		{400, `{"refresh_token":"SPENT+/="}`, ""},
		{500, `{"error":"invalid_grant"}`, ""},
		{429, `{"error":"invalid_grant"}`, ""},
		{307, ``, ""},
		{200, `<html>SPENT+/= invalid_grant</html>`, ""},
		{200, `<pre>grant_type=refresh_token&refresh_token=SPENT</pre>`, ""},
		{503, `<a href="/help?x=1&access_token=none&y=2">`, ""},
		{200, ``, ""},
	} {
		_, err := refreshAgainst(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Location", "/elsewhere")
			w.WriteHeader(c.status)
			fmt.Fprint(w, c.body)
		})
		var code string
		if refusal, ok := errors.AsType[*oauth2.RetrieveError](err); ok {
			code = refusal.ErrorCode
		}
		if text := fmt.Sprintf("%v %#v", err, err); err == nil || code != c.code || strings.Contains(text, "SPENT") || strings.Contains(text, "SECRET") {
			t.Errorf("%+v: got %v", c, err)
		}
	}
}
