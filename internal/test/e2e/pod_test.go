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
	f        *fleet
	url, ops string
}

func (f *fleet) pod(environ ...string) *pod {
	f.t.Helper()
	return f.listening(f.launch("harvest-proxy", "", environ))
}

func (f *fleet) pods(n int) (pods []*pod) {
	f.t.Helper()
	for range n {
		pods = append(pods, f.pod())
	}
	return pods
}

// settledPods returns pods whose first sweep and repair scan are over, so that
// neither meets what the test plants next.
func (f *fleet) settledPods(n int) []*pod {
	f.t.Helper()
	first := f.pod()
	first.AwaitLog("repair scan finished")
	pods := append([]*pod{first}, f.pods(n-1)...)
	for _, p := range pods {
		testrig.Eventually(f.t, "the first sweep is over", func() bool { return p.metric("last_sweep_timestamp_seconds") > 0 })
	}
	return pods
}

func (f *fleet) settledPod() *pod {
	f.t.Helper()
	return f.settledPods(1)[0]
}

func (f *fleet) listening(process *testrig.Process) *pod {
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
	return testrig.Sum(p.f.fetch("GET", p.ops+"/metrics", "").body, "harvest_proxy_"+name)
}

func (p *pod) awaitMetric(name string, want float64) {
	p.f.t.Helper()
	testrig.Eventually(p.f.t, fmt.Sprint(name, " is ", want), func() bool { return p.metric(name) == want })
}

// me asks Harvest who user is, at a URL that is new each time, so that no two calls are merged.
func (p *pod) me(user string) answer {
	return p.get(fmt.Sprint("/u/", user, p.f.whoAmI, "?n=", p.f.asked.Add(1)))
}

func (p *pod) get(target string, headers ...string) answer {
	return p.f.fetch("GET", p.url+target, "", headers...)
}

// An answer has status 0 if the request failed, and the error as its body.
type answer struct {
	t      *testing.T
	status int
	header http.Header
	body   string
}

func (f *fleet) fetch(method, url, body string, headers ...string) answer {
	return f.fetchWith(f.t.Context(), f.client, method, url, body, headers...)
}

func (f *fleet) fetchWith(ctx context.Context, client *http.Client, method, url, body string, headers ...string) answer {
	req := testrig.Must(http.NewRequestWithContext(ctx, method, url, strings.NewReader(body)))
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		if req.Header.Add(name, value); name == "Host" {
			req.Host = value
		}
	}
	res, err := client.Do(req)
	if err != nil {
		return answer{t: f.t, body: err.Error()}
	}
	defer res.Body.Close()
	content, err := io.ReadAll(res.Body)
	if err != nil {
		return answer{t: f.t, body: err.Error()}
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.answers[fmt.Sprintln(res.Header, string(content))] = true
	return answer{f.t, res.StatusCode, res.Header, string(content)}
}

// want checks for one of Harvest's answers, or an answer of the operations port.
func (a answer) want(status int, text string) {
	a.t.Helper()
	if a.status != status || !strings.Contains(a.body, text) || a.header.Get("Proxy-Status") != "" {
		a.t.Errorf("got %d %s, want %d with %q and no Proxy-Status", a.status, a.body, status, text)
	}
}

// is checks that Harvest took the request for user's.
func (a answer) is(user string) {
	a.t.Helper()
	a.want(http.StatusOK, `"`+user+`@example.com"`)
}

func (a answer) isError(code string) bool {
	return strings.HasPrefix(a.body, `{"error":"`+code+`","message":"`) && strings.HasPrefix(a.header.Get("Proxy-Status"), "harvest-proxy;")
}

// wantError checks for one of the proxy's own errors.
func (a answer) wantError(status int, code string) answer {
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

// later makes a call in the background, and returns a function that waits for its answer.
func later(call func() answer) func() answer {
	done := make(chan answer, 1)
	go func() { done <- call() }()
	return func() answer { return <-done }
}
