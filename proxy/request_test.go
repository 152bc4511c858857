package proxy

import (
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync"
	"testing"
	"time"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/test/testrig"
)

func TestTargetReachesHarvestAsWritten(t *testing.T) {
	r := newRig(t, nil)
	for target, want := range map[string]string{
		"/u/alice":                            "/",
		"/u/alice/v2/a%2Fb/%7e|{é}/":          "/v2/a%2Fb/%7e|{é}/",
		"//u/alice///v2//x":                   "/v2/x",
		"/u/alice/v2/x?":                      "/v2/x?",
		"/u/alice/v2/x?z=1;y=2&&a=%zz&b=+%20": "/v2/x?z=1;y=2&&a=%zz&b=+%20",
		"/u/alice/v2/x?b=1&access_token=mine&access%5Ftoken=2&a": "/v2/x?b=1&a",
		"/u/alice/v2/x?account_id=7&a=1":                         "/v2/x?account_id=7&a=1",
		"/u/alice/v2/x?account_id=dummy&a=1":                     "/v2/x?a=1",
	} {
		if r.do("DELETE " + target); r.last.Load().RequestURI != want || r.last.Load().Method != http.MethodDelete {
			t.Errorf("%s reached Harvest as %s, want %s", target, r.last.Load().RequestURI, want)
		}
	}
}

func TestUserIsNamedOnceAndValidly(t *testing.T) {
	r := newRig(t, nil)
	longest := strings.Repeat("a", 254)
	for request, want := range map[string]string{
		"GET /u/a+b@example.com/v2":                                 "a+b@example.com",
		"GET /u/auth0%7C1|2/v2":                                     "auth0|1|2",
		"GET /v2?access_token=user:a+b":                             "a+b",
		"GET /v2\nAuthorization: bearer user:a:b":                   "a:b",
		"GET /u/a/v2?access_token=user:a\nX-Harvest-User: a":        "a",
		"GET /u/a/v2\nAuthorization: Bearer a-token-of-its-own":     "a",
		"GET /u/" + longest:                                         longest,
		"GET /u/" + longest + "a":                                   "invalid_user",
		"GET /u//v2":                                                "invalid_user",
		"GET //u//v2":                                               "invalid_user",
		"GET ///u/a/v2":                                             "a",
		"GET /u/sean.o'brien@example.com/v2":                        "sean.o'brien@example.com",
		"GET /u/-_a%2Fb%23%3F~/v2":                                  "-_a/b#?~",
		"GET /u/zo%C3%AB/v2":                                        "zoë",
		"GET /u/a%FF/v2":                                            "invalid_user",
		"GET /u/../v2":                                              "invalid_user",
		"GET /u/a%E2%80%AEb/v2":                                     "invalid_user",
		"GET /u/a%2540b/v2":                                         "invalid_user",
		"GET /u/a}/v2":                                              "invalid_user",
		"GET /v2\nAuthorization: Bearer user:":                      "invalid_user",
		"GET /v2\nX-Harvest-User: a\nX-Harvest-User: b":             "ambiguous_user",
		"GET /v2?access_token=user:a\nAuthorization: Bearer user:A": "ambiguous_user",
		"GET /v2\nAuthorization: Basic user:a":                      "user_required",
		"GET /u/a/v2?account_id=1\nHarvest-Account-Id: 2":           "bad_request",
		"GET /u/a/v2?a=1#&b=2":                                      "bad_request",
	} {
		lines := strings.Split(request, "\n")
		if got := r.do(lines[0], lines[1:]...); !got.isError(400, want) && (got.status != 200 || *r.grants.user.Load() != want) {
			t.Errorf("%q: got %d %s, want %s", request, got.status, got.body, want)
		}
	}
}

func TestOnlyTheProxysCredentialsReachHarvest(t *testing.T) {
	caller := []string{
		"Authorization: Basic bWluZQ==", "Proxy-Authorization: Basic bWluZQ==", "Cookie: a=b", "X-Harvest-User: alice",
		"User-Agent: the-caller", "X-Forwarded-For: 127.0.0.9", "If-None-Match: x", "Harvest-Account-Id: 7",
		"Connection: Authorization, Harvest-Account-Id, User-Agent",
	}
	for want, change := range map[string]func(*Config){
		"/x?a=1 map[Accept-Encoding:[gzip] Authorization:[Bearer " + testToken + "] Harvest-Account-Id:[7] If-None-Match:[x] User-Agent:[the-proxy]]":                             func(*Config) {},
		"/x?a=1&access_token=" + escapedToken + "&account_id=7 map[Accept-Encoding:[gzip] If-None-Match:[x] User-Agent:[the-proxy]]":                                              inQuery,
		"/x?a=1&access_token=" + escapedToken + " map[Accept:[application/json] Accept-Encoding:[gzip] Content-Type:[application/json] If-None-Match:[x] User-Agent:[the-proxy]]": v1,
	} {
		r := newRig(t, nil, change)
		r.do("GET /x?a=1&access_token=mine", caller...)
		if got := fmt.Sprint(r.last.Load().RequestURI, " ", r.last.Load().Header); got != want {
			t.Errorf("got  %s\nwant %s", got, want)
		}
	}
}

func TestV1AsksForJSONUnlessTheCallerStatesAFormat(t *testing.T) {
	r := newRig(t, nil, v1)
	for header, want := range map[string]string{
		"Accept: */*":                                     "application/json application/json",
		"Accept: application/xml":                         "application/xml application/xml",
		"Content-Type: application/xml":                   "application/xml application/xml",
		"Content-Type: multipart/form-data; boundary=xml": "application/json multipart/form-data; boundary=xml",
	} {
		r.do("GET /u/a/projects", header)
		if h := r.last.Load().Header; h.Get("Accept")+" "+h.Get("Content-Type") != want {
			t.Errorf("%s: got %v", header, h)
		}
	}
}

func TestBodyUpToTheLimitIsReplayedAfterA401(t *testing.T) {
	for size, wantCalls := range map[int]int64{0: 2, 10: 2, maxBufferedBody: 2, maxBufferedBody + 1: 1} {
		body := strings.Repeat("b", size)
		for _, reader := range []io.Reader{strings.NewReader(body), io.MultiReader(strings.NewReader(body))} {
			r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
				if got := testrig.Must(io.ReadAll(req.Body)); string(got) != body {
					t.Errorf("%d of %d bytes arrived", len(got), size)
				}
				w.WriteHeader(http.StatusUnauthorized)
			})
			if got := r.post("/u/a/v2/x", reader); got.status != 401 || got.header.Get("Proxy-Status") != "" || r.calls.Load() != wantCalls {
				t.Errorf("%d bytes: got %d after %d calls", size, got.status, r.calls.Load())
			}
			if renewed := strings.HasSuffix(r.last.Load().Header.Get("Authorization"), renewedToken); renewed != (wantCalls == 2) {
				t.Errorf("%d bytes: the last call had the wrong token", size)
			}
		}
	}
}

func TestWriteIsNotSentAgainAfterABrokenConnection(t *testing.T) {
	r := newRig(t, func(_ http.ResponseWriter, req *http.Request) {
		if req.Method == http.MethodPost {
			panic(http.ErrAbortHandler)
		}
	})
	// net/http sends again only on a connection that it has used before.
	r.do("GET /u/a/v2/x")
	got := r.post("/u/a/v2/x", strings.NewReader("{}"), "Idempotency-Key: 1")
	if !got.isError(502, "upstream_unreachable") || r.calls.Load() != 2 || r.last.Load().Header.Get("Idempotency-Key") != "1" {
		t.Errorf("got %d after %d calls", got.status, r.calls.Load())
	}
}

func TestGetThatTogglesATimerIsNotSentAgainEither(t *testing.T) {
	r := newRig(t, func(_ http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/daily/timer/2" {
			panic(http.ErrAbortHandler)
		}
	}, v1)
	if got := r.do("GET /u/a/daily/timer/1"); got.status != 200 || r.last.Load().ContentLength != 0 {
		t.Errorf("got %d, and Harvest got a body of length %d", got.status, r.last.Load().ContentLength)
	}
	if got := r.do("GET /u/a/daily/timer/2"); !got.isError(502, "upstream_unreachable") || r.calls.Load() != 2 {
		t.Errorf("got %d after %d calls", got.status, r.calls.Load())
	}
}

func TestLargeBodiesStreamBothWays(t *testing.T) {
	arrived, seen := make(chan struct{}), make(chan struct{})
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		testrig.Must(io.CopyN(io.Discard, req.Body, maxBufferedBody))
		close(arrived)
		testrig.Must(io.Copy(io.Discard, req.Body))
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprint(w, `{"first":`)
		_ = http.NewResponseController(w).Flush()
		<-seen
	})
	body, caller := io.Pipe()
	go func() {
		testrig.Must(caller.Write(make([]byte, 2*maxBufferedBody)))
		<-arrived
		_ = caller.Close()
	}()
	res := testrig.Must((&http.Client{Timeout: time.Minute}).Post(r.proxy.URL+"/u/a/v2/x", "", body))
	defer res.Body.Close()
	defer close(seen)
	if _, err := io.ReadFull(res.Body, make([]byte, len(`{"first":`))); err != nil {
		t.Error(err)
	}
}

func TestSilenceAtAnyStageTimesOut(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for real time to pass")
	}
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/body" {
			fmt.Fprint(w, "a start")
			_ = http.NewResponseController(w).Flush()
		}
		<-t.Context().Done()
	}, func(cfg *Config) { cfg.UpstreamTimeout = 300 * time.Millisecond })
	if got := r.do("GET /u/a/headers"); !got.isError(504, "upstream_timeout") {
		t.Errorf("got %d %s", got.status, got.body)
	}
	if got := r.do("GET /u/a/body"); got.err == nil {
		t.Errorf("a stalled answer looked whole: %d %s", got.status, got.body)
	}
	const unread = 24 << 20
	conn := r.open("POST /u/a/upload", fmt.Sprint("Content-Length: ", unread))
	go func() { _, _ = conn.Write(make([]byte, unread)) }()
	if got := readResult(conn, "POST"); !got.isError(504, "upstream_timeout") {
		t.Errorf("got %d %s", got.status, got.body)
	}
}

func overTLS(upstream *httptest.Server) func(*Config) {
	return func(cfg *Config) {
		transport := harvest.NewTransport()
		transport.TLSClientConfig = upstream.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
		transport.TLSClientConfig.NextProtos = nil
		cfg.Upstream, cfg.Transport = testrig.Must(url.Parse(upstream.URL)), transport
	}
}

func TestAfterAnHTTP2ResetOnlyAReadIsSentAgainAndAtMostTwice(t *testing.T) {
	upstream, arrived := testrig.ResettingServer(t)
	var pacer fakePacer
	r := newRig(t, nil, overTLS(upstream), pacer.use)
	for _, body := range []string{"", "{}"} {
		if got := r.post("/u/a/v2/x", strings.NewReader(body)); !got.isError(502, "upstream_unreachable") || arrived.Swap(0) != 1 {
			t.Errorf("with body %q: got %d %s, or it arrived twice", body, got.status, got.body)
		}
	}
	got := r.do("GET /u/a/v2/x")
	if slots := strings.Count(pacer.log.String(), "wait") - 2; !got.isError(502, "upstream_unreachable") || arrived.Load() != 3 || slots != 3 {
		t.Errorf("got %d after %d sendings in %d slots", got.status, arrived.Load(), slots)
	}
}

func TestReadIsNotSentDownEveryIdleConnection(t *testing.T) {
	const idle = 20
	var together sync.WaitGroup
	r := newRig(t, func(_ http.ResponseWriter, req *http.Request) {
		if req.URL.Path == "/v2/breaks" {
			panic(http.ErrAbortHandler)
		}
		together.Done()
		together.Wait()
	})
	for range 10 {
		together.Add(idle)
		var callers sync.WaitGroup
		for range idle {
			callers.Go(func() { r.do("GET /u/a/v2/x") })
		}
		callers.Wait()
		r.calls.Store(0)
		// The second sending is on a new connection, and what breaks that is no stale connection.
		if got := r.do("GET /u/a/v2/breaks"); !got.isError(502, "upstream_unreachable") || r.calls.Load() != 2 {
			t.Fatalf("got %d after %d sendings", got.status, r.calls.Load())
		}
	}
}

func TestUpstreamConnectionIsHTTP2AndReused(t *testing.T) {
	upstream := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		fmt.Fprint(w, req.Proto, " ", req.RequestURI, " ", req.RemoteAddr)
	}))
	upstream.EnableHTTP2 = true
	upstream.StartTLS()
	defer upstream.Close()
	r := newRig(t, nil, overTLS(upstream))
	first, second := r.do("GET /u/a/v2/a%2Fb|?c;d"), r.do("GET /u/a/v2/a%2Fb|?c;d")
	if !strings.HasPrefix(first.body, "HTTP/2.0 /v2/a%2Fb|?c;d ") || first.body != second.body {
		t.Errorf("got %q, then %q", first.body, second.body)
	}
}

type codedError string

func (codedError) Error() string       { return "what to do" }
func (e codedError) ErrorCode() string { return string(e) }

func TestGrantErrorIsShownOnlyIfItHasAKnownCode(t *testing.T) {
	r := newRig(t, nil)
	r.grants.err = codedError("not_connected")
	if got := r.do("GET /u/a/v2"); !got.isError(401, "not_connected") || !strings.Contains(got.body, "what to do") {
		t.Errorf("got %d %s", got.status, got.body)
	}
	r = newRig(t, nil)
	r.grants.err = errors.New("private")
	if got := r.do("GET /u/a/v2"); !got.isError(503, "store_unavailable") || strings.Contains(got.body, "private") {
		t.Errorf("got %d %s", got.status, got.body)
	}
}
