package e2e

import (
	"context"
	"fmt"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"syscall"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

// A pod is a running proxy.
type pod struct {
	*testrig.Process
	f        *fixture
	url, ops string
}

func (f *fixture) pod(environ ...string) *pod {
	f.t.Helper()
	return f.listening(f.launch("harvest-proxy", "", environ))
}

func (f *fixture) pods(n int) (pods []*pod) {
	f.t.Helper()
	for range n {
		pods = append(pods, f.pod())
	}
	return pods
}

// settledPods returns pods whose first sweep and repair scan are over, so that
// neither meets what the test plants next.
func (f *fixture) settledPods(n int) []*pod {
	f.t.Helper()
	first := f.pod()
	first.AwaitLog("repair scan finished")
	pods := append([]*pod{first}, f.pods(n-1)...)
	for _, p := range pods {
		testrig.Eventually(f.t, "the first sweep is over", func() bool { return p.metric("last_sweep_timestamp_seconds") > 0 })
	}
	return pods
}

func (f *fixture) settledPod() *pod {
	f.t.Helper()
	return f.settledPods(1)[0]
}

func (f *fixture) listening(process *testrig.Process) *pod {
	f.t.Helper()
	return &pod{Process: process, f: f, url: process.PortURL("proxy"), ops: process.PortURL("ops")}
}

// dial opens a connection to the proxy port, for a request that no client would send.
func (p *pod) dial() net.Conn {
	return testrig.Must(net.Dial("tcp", strings.TrimPrefix(p.url, "http://")))
}

func (p *pod) terminate() { p.Signal(syscall.SIGTERM) }

func (p *pod) wantExit(want int) {
	p.f.t.Helper()
	if code := p.Wait(); code != want {
		p.f.t.Errorf("the proxy exited with %d, want %d", code, want)
	}
}

func (p *pod) metric(name string) float64 {
	return testrig.Sum(p.f.fetch("GET", p.ops+"/metrics", "", "Accept-Encoding: identity").body, "harvest_proxy_"+name)
}

func (p *pod) awaitMetric(name string, want float64) {
	p.f.t.Helper()
	poll(p.f.t, fmt.Sprint(name, " is ", want), func() bool { return p.metric(name) == want })
}

// me asks Harvest who user is, at a URL that is new each time, so that no two calls are merged.
func (p *pod) me(user string) response {
	return p.get(fmt.Sprint("/u/", user, p.f.whoAmI, "?n=", p.f.asked.Add(1)))
}

func (p *pod) get(target string, headers ...string) response {
	return p.f.fetch("GET", p.url+target, "", headers...)
}

// A response has status 0 if the request failed, and the error as its body.
type response struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

func (f *fixture) fetch(method, url, body string, headers ...string) response {
	return f.fetchWith(f.t.Context(), f.client, method, url, body, headers...)
}

func (f *fixture) fetchWith(ctx context.Context, client *http.Client, method, url, body string, headers ...string) response {
	req := testrig.Must(http.NewRequestWithContext(ctx, method, url, strings.NewReader(body)))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if req.Header.Add(name, value); name == "Host" {
			req.Host = value
		}
	}
	res, err := client.Do(req)
	if err != nil {
		return response{t: f.t, body: err.Error()}
	}
	defer res.Body.Close()
	content, err := io.ReadAll(res.Body)
	if err != nil {
		return response{t: f.t, body: err.Error()}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.responses[fmt.Sprintln(res.Header, string(content))] = true
	return response{f.t, res.StatusCode, res.Header, string(content)}
}

// want checks for one of Harvest's responses, or a response of the operations port.
func (a response) want(status int, text string) {
	a.t.Helper()
	if a.status != status || !strings.Contains(a.body, text) || a.header.Get("Proxy-Status") != "" {
		a.t.Errorf("got %d %s, want %d with %q and no Proxy-Status", a.status, a.body, status, text)
	}
}

// is checks that Harvest took the request for user's.
func (a response) is(user string) {
	a.t.Helper()
	a.want(http.StatusOK, `"`+user+`@example.com"`)
}

func (a response) isError(code string) bool {
	return strings.HasPrefix(a.body, `{"error":"`+code+`","message":"`) && strings.HasPrefix(a.header.Get("Proxy-Status"), "harvest-proxy;")
}

// wantError checks for one of the proxy's own errors.
func (a response) wantError(status int, code string) response {
	a.t.Helper()
	if a.status != status || !a.isError(code) {
		a.t.Errorf("got %d %s, want the proxy's %d %s", a.status, a.body, status, code)
	}
	return a
}

// burst makes n simultaneous calls, spread over the pods.
func burst(pods []*pod, n int, call func(*pod)) {
	var calls sync.WaitGroup
	for i := range n {
		calls.Go(func() { call(pods[i%len(pods)]) })
	}
	calls.Wait()
}

// later makes a call in the background, and returns a function that waits for its response.
func later(call func() response) func() response {
	done := make(chan response, 1)
	go func() { done <- call() }()
	return func() response { return <-done }
}
