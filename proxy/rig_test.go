package proxy

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
)

const (
	testToken    = "FirstPartOfToken+Second/Third=="
	escapedToken = "FirstPartOfToken%2BSecond%2FThird%3D%3D"
	renewedToken = "RenewedAccessToken"
)

// fakeGrants gives every user the same token, and a second one after a 401.
type fakeGrants struct {
	asked atomic.Int64
	user  atomic.Pointer[string]
	err   error
	// replacement, if set, is the token from then on. An empty one stands for a deleted grant.
	replacement atomic.Pointer[string]
}

func (g *fakeGrants) Token(_ context.Context, user string) (string, string, error) {
	g.asked.Add(1)
	g.user.Store(&user)
	if token := g.replacement.Load(); token != nil && *token == "" {
		return "", "", problem.New(problem.NotConnected, "No grant.")
	} else if token != nil {
		return *token, "42", nil
	}
	return testToken, "42", g.err
}

func (g *fakeGrants) SettledToken(ctx context.Context, user string) (string, string, error) {
	return g.Token(ctx, user)
}

func (*fakeGrants) Renew(context.Context, string, string) (string, string, error) {
	return renewedToken, "42", nil
}

func (*fakeGrants) Account(context.Context, string) (string, error) { return "42", nil }

// A rig is a proxy in front of an upstream that the test scripts.
type rig struct {
	t        *testing.T
	grants   fakeGrants
	proxy    *httptest.Server
	upstream *httptest.Server
	calls    atomic.Int64
	last     atomic.Pointer[http.Request]
}

func inQuery(cfg *Config) { cfg.TokenInQuery = true }
func v1(cfg *Config)      { cfg.APIVersion, cfg.TokenInQuery = "v1", true }

func newRig(t *testing.T, upstream http.HandlerFunc, changes ...func(*Config)) *rig {
	return newLimitedRig(t, defaultLimits, upstream, changes...)
}

func newLimitedRig(t *testing.T, limits limits, upstream http.HandlerFunc, changes ...func(*Config)) *rig {
	r := &rig{t: t}
	r.upstream = httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, req *http.Request) {
		r.calls.Add(1)
		r.last.Store(req.Clone(context.Background()))
		if upstream != nil {
			upstream(w, req)
		}
	}))
	cfg := Config{Grants: &r.grants, Upstream: testrig.Must(url.Parse(r.upstream.URL)), APIVersion: "v2", UserAgent: "the-proxy"}
	for _, change := range changes {
		change(&cfg)
	}
	r.proxy = httptest.NewServer(testrig.Must(newHandler(cfg, limits)))
	t.Cleanup(func() {
		r.upstream.CloseClientConnections()
		r.proxy.CloseClientConnections()
		r.proxy.Close()
		r.upstream.Close()
	})
	return r
}

// mergeStage returns that stage of the proxy's chain.
func (r *rig) mergeStage() *mergeStage {
	next := r.proxy.Config.Handler.(*handler).chain.(*placeholderStage).next.(*linkStage).next
	if reusing, ok := next.(*reuseStage); ok {
		next = reusing.next
	}
	return next.(*invalidateStage).next.(*mergeStage)
}

type result struct {
	status int
	header http.Header
	body   string
	err    error // from reading the body
}

func (r result) isError(status int, code string) bool {
	return r.status == status && strings.Contains(r.body, `"error":"`+code+`"`) && strings.Contains(r.header.Get("Proxy-Status"), code)
}

// open sends a request's head exactly as written, which no client library would.
func (r *rig) open(line string, headers ...string) net.Conn {
	conn := testrig.Must(net.Dial("tcp", r.proxy.Listener.Addr().String()))
	r.t.Cleanup(func() { _ = conn.Close() })
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	if !strings.Contains(strings.Join(headers, "\n"), "Host: ") {
		headers = append([]string{"Host: localhost:7480"}, headers...)
	}
	fmt.Fprintf(conn, "%s HTTP/1.1\r\n%s\r\n\r\n", line, strings.Join(headers, "\r\n"))
	return conn
}

func readResult(conn net.Conn, method string) result {
	res := testrig.Must(http.ReadResponse(bufio.NewReader(conn), &http.Request{Method: method}))
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return result{res.StatusCode, res.Header, string(body), err}
}

func (r *rig) do(line string, headers ...string) result {
	return readResult(r.open(line, headers...), strings.Fields(line)[0])
}

func (r *rig) post(target string, body io.Reader, headers ...string) result {
	req := testrig.Must(http.NewRequestWithContext(r.t.Context(), http.MethodPost, r.proxy.URL+target, body))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		req.Header.Add(name, value)
	}
	res := testrig.Must(r.proxy.Client().Do(req))
	defer res.Body.Close()
	content, err := io.ReadAll(res.Body)
	return result{res.StatusCode, res.Header, string(content), err}
}
