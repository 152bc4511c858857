package proxy

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/base/shutdown"
	"harvest-proxy/internal/test/testrig"
)

// serveStoppably moves the rig's handler to a server that stops sending when the returned function is called.
func (r *rig) serveStoppably() (stopSending func()) {
	sending, stopSending := context.WithCancel(context.Background())
	r.proxy.Close()
	r.proxy = httptest.NewUnstartedServer(r.proxy.Config.Handler)
	r.proxy.Config.BaseContext = func(net.Listener) context.Context { return shutdown.WithSending(context.Background(), sending) }
	r.proxy.Start()
	return stopSending
}

func wantToldToRetry(t *testing.T, got result) {
	t.Helper()
	if !got.isError(503, "overloaded") || got.header.Get("Retry-After") == "" || !strings.Contains(got.body, "shutting down") {
		t.Errorf("got %d %v %s", got.status, got.header, got.body)
	}
}

// stuckGrants never ends one kind of wait by itself, and closes reached when a request gets to it.
type stuckGrants struct {
	stuckIn string
	reached chan struct{}
}

func (g stuckGrants) wait(ctx context.Context, method string) error {
	if method != g.stuckIn {
		return nil
	}
	close(g.reached)
	<-ctx.Done()
	return ctx.Err()
}

func (g stuckGrants) Token(ctx context.Context, _ string) (string, string, error) {
	return testToken, "", g.wait(ctx, "Token")
}

func (g stuckGrants) SettledToken(ctx context.Context, _ string) (string, string, error) {
	return testToken, "", g.wait(ctx, "SettledToken")
}

func (g stuckGrants) Renew(ctx context.Context, _, _ string) (string, string, error) {
	return renewedToken, "", g.wait(ctx, "Renew")
}

func (g stuckGrants) Account(ctx context.Context, _ string) (string, error) {
	return "42", g.wait(ctx, "Account")
}

func TestEveryWaitForAGrantEndsWhenSendingStops(t *testing.T) {
	for method, size := range map[string]int{"Token": 1, "SettledToken": maxBufferedBody + 1, "Renew": 1, "Account": 1} {
		t.Run(method, func(t *testing.T) {
			grants := stuckGrants{stuckIn: method, reached: make(chan struct{})}
			r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
				w.WriteHeader(http.StatusUnauthorized)
			}, func(cfg *Config) { cfg.Grants = grants })
			stopSending := r.serveStoppably()
			conn := r.open("POST /u/a/v2/x", fmt.Sprint("Content-Length: ", size))
			fmt.Fprint(conn, "b")
			<-grants.reached
			stopSending()
			wantToldToRetry(t, readResult(conn, "POST"))
		})
	}
}

func TestMergedReadsThatWaitForASlotAreRefusedWhenSendingStops(t *testing.T) {
	r := newRig(t, nil, newTurnstile().use)
	stopSending := r.serveStoppably()
	conns := r.join(3)
	stopSending()
	for _, conn := range conns {
		wantToldToRetry(t, readResult(conn, "GET"))
	}
	r.wantCalls(0)
}

func TestWriteThatHasNoConnectionYetIsRefusedWhenSendingStops(t *testing.T) {
	// It never finishes a handshake.
	silent := testrig.Must(net.Listen("tcp", "127.0.0.1:0")).(*net.TCPListener)
	defer func() { _ = silent.Close() }()
	_ = silent.SetDeadline(time.Now().Add(time.Minute))
	var log testrig.Buffer
	r := newRig(t, nil, func(cfg *Config) {
		cfg.Upstream = &url.URL{Scheme: "https", Host: silent.Addr().String()}
		cfg.Log = slog.New(slog.NewTextHandler(&log, nil))
	})
	stopSending := r.serveStoppably()
	conn := r.open("DELETE /u/a/v2/x")
	dialed := testrig.Must(silent.Accept())
	defer func() { _ = dialed.Close() }()
	stopSending()
	wantToldToRetry(t, readResult(conn, "DELETE"))
	testrig.Eventually(t, "the audit line says that it was not sent", func() bool {
		return strings.Contains(log.String(), "sent=false")
	})
}

func TestWriteThatIsBeingSentGoesOnWhenSendingStops(t *testing.T) {
	for outcome, want := range map[string]int{"responds": 200, "breaks": 502} {
		r := newRig(t, func(_ http.ResponseWriter, req *http.Request) {
			_, err := io.Copy(io.Discard, req.Body)
			if err != nil || outcome == "breaks" {
				panic(http.ErrAbortHandler)
			}
		})
		stopSending := r.serveStoppably()
		half := strings.Repeat("b", maxBufferedBody)
		conn := r.open("POST /u/a/v2/x", fmt.Sprint("Content-Length: ", 2*len(half)))
		fmt.Fprint(conn, half)
		testrig.Eventually(t, "the write is at Harvest", func() bool { return r.calls.Load() == 1 })
		stopSending()
		fmt.Fprint(conn, half)
		if got := readResult(conn, "POST"); got.status != want {
			t.Errorf("when Harvest %s: got %d %s", outcome, got.status, got.body)
		}
	}
}
