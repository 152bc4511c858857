package forwarder

import (
	"bufio"
	"context"
	"crypto/x509"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/base/shutdown"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

const (
	podToken    = "token-of-the-pod"
	testTimeout = 2 * time.Minute
)

// A pipeListener makes connections in memory, on which a fake clock can run.
type pipeListener struct {
	conns  chan net.Conn
	closed chan struct{}
}

func (l *pipeListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *pipeListener) Close() error {
	close(l.closed)
	return nil
}

func (l *pipeListener) Addr() net.Addr { return &net.TCPAddr{} }

func (l *pipeListener) dial() net.Conn {
	near, far := net.Pipe()
	l.conns <- far
	return near
}

func serveInMemory(t *testing.T, server *http.Server) *pipeListener {
	l := &pipeListener{conns: make(chan net.Conn), closed: make(chan struct{})}
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() { _ = server.Close() })
	return l
}

// A rig is a Handler in front of a fake gateway.
type rig struct {
	t       *testing.T
	handler *Handler
	port    *pipeListener
	log     testrig.Buffer
	// stopSending is what a server calls late in its shutdown.
	stopSending func()

	// gatewayDown makes connections fail. calls counts the requests that reach the gateway.
	gatewayDown atomic.Bool
	calls       atomic.Int64
}

// withRig runs test on a fake clock. At its end, the log must not have the pod's token.
func withRig(t *testing.T, gateway http.HandlerFunc, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t}
		gatewayPort := serveInMemory(t, &http.Server{Handler: http.HandlerFunc(func(w http.ResponseWriter, in *http.Request) {
			r.calls.Add(1)
			gateway(w, in)
		})})
		client := NewClient(ClientConfig{
			URL:   &url.URL{Scheme: "http", Host: "gateway.test"},
			Token: func() secret.Value { return secret.New(podToken) },
			Roots: func() *x509.CertPool { return nil },
		})
		client.transport.DialContext = func(context.Context, string, string) (net.Conn, error) {
			if r.gatewayDown.Load() {
				return nil, syscall.ECONNREFUSED
			}
			return gatewayPort.dial(), nil
		}
		r.handler = &Handler{
			Client:  client,
			Timeout: testTimeout,
			Metrics: metrics.New(""),
			Log:     slog.New(slog.NewTextHandler(&r.log, &slog.HandlerOptions{Level: slog.LevelDebug})),
		}
		sending, stopSending := context.WithCancel(context.Background())
		defer stopSending()
		r.stopSending = stopSending
		r.port = serveInMemory(t, &http.Server{
			Handler:     r.handler,
			BaseContext: func(net.Listener) context.Context { return shutdown.WithSending(context.Background(), sending) },
		})

		test(t, r)
		// This lets each handler and each lingering connection end.
		time.Sleep(time.Hour)
		if strings.Contains(r.log.String(), podToken) {
			t.Errorf("the log has the pod's token: %s", &r.log)
		}
	})
}

// start writes a request as it is given, with a Host after its first line.
func (r *rig) start(line, rest string) net.Conn {
	conn := r.port.dial()
	r.t.Cleanup(func() { _ = conn.Close() })
	go func() { _, _ = io.WriteString(conn, line+" HTTP/1.1\r\nHost: localhost:7480\r\n"+rest) }()
	return conn
}

type result struct {
	status int
	header http.Header
	body   string
	// bodyErr is set if the body broke off.
	bodyErr error
}

func (r *rig) read(conn net.Conn) result {
	r.t.Helper()
	res, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		r.t.Fatal(err)
	}
	defer res.Body.Close()
	body, err := io.ReadAll(res.Body)
	return result{status: res.StatusCode, header: res.Header, body: string(body), bodyErr: err}
}

func (r *rig) call(line, rest string) result {
	r.t.Helper()
	return r.read(r.start(line, rest))
}

func (r *rig) want(got result, status int, text string) {
	r.t.Helper()
	if got.status != status || !strings.Contains(got.body, text) || strings.Contains(got.body, podToken) {
		r.t.Errorf("got %d %s, want %d with %q", got.status, got.body, status, text)
	}
}

func echoBody(w http.ResponseWriter, in *http.Request) {
	body, _ := io.ReadAll(in.Body)
	_, _ = w.Write(body)
}
