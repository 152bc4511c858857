package app

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

// serveLimited serves one connection at a time, and returns a function that opens one.
func serveLimited(t *testing.T, handler http.HandlerFunc) (dial func() net.Conn) {
	limits := &connLimits{maxOpen: 1, writeTimeout: 200 * time.Millisecond, metrics: metrics.New("")}
	listener := &limitedListener{Listener: testrig.Must(net.Listen("tcp", "127.0.0.1:0")), limits: limits}
	server := newHTTPServer(handler, 0, slog.New(slog.DiscardHandler))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() { _ = server.Close() })
	return func() net.Conn {
		conn := testrig.Must(net.Dial("tcp", listener.Addr().String()))
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		return conn
	}
}

// ask returns the status and body of the response to a request with a header of the given size.
func ask(conn net.Conn, size int) string {
	fmt.Fprintf(conn, "GET / HTTP/1.1\r\nHost: localhost\r\nPadding: %s\r\n\r\n", strings.Repeat("x", size))
	res, err := http.ReadResponse(bufio.NewReader(conn), nil)
	if err != nil {
		return err.Error()
	}
	return fmt.Sprintf("%d %s", res.StatusCode, testrig.Must(io.ReadAll(res.Body)))
}

func TestOversizedHeaderGetsTheProxysOwnError(t *testing.T) {
	conn := serveLimited(t, func(http.ResponseWriter, *http.Request) {})()
	if got := ask(conn, maxHeader-100); got != "200 " {
		t.Errorf("got %s", got)
	}
	if got := ask(conn, 2*maxHeader); !strings.HasPrefix(got, `413 {"error":"too_large"`) {
		t.Errorf("got %s", got)
	}
}

func TestMalformedRequestGetsTheProxysOwnError(t *testing.T) {
	conn := serveLimited(t, func(http.ResponseWriter, *http.Request) {})()
	fmt.Fprint(conn, "GET /100% HTTP/1.1\r\n")
	if got := ask(conn, 0); !strings.HasPrefix(got, `400 {"error":"bad_request"`) {
		t.Errorf("got %s", got)
	}
}

func TestConnectionOverTheLimitIsToldSo(t *testing.T) {
	dial := serveLimited(t, func(http.ResponseWriter, *http.Request) {})
	first := dial()
	if got := ask(dial(), 0); !strings.HasPrefix(got, `503 {"error":"overloaded"`) {
		t.Errorf("got %s", got)
	}
	_ = first.Close()
	testrig.Eventually(t, "there is room again", func() bool { return ask(dial(), 0) == "200 " })
}

func TestCallerThatDoesNotReadIsCutOff(t *testing.T) {
	failed := make(chan error, 1)
	dial := serveLimited(t, func(w http.ResponseWriter, _ *http.Request) {
		var err error
		for piece := make([]byte, 1<<20); err == nil; {
			_, err = w.Write(piece)
		}
		failed <- err
	})
	fmt.Fprint(dial(), "GET / HTTP/1.1\r\nHost: localhost\r\n\r\n")
	if err := <-failed; !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Errorf("got %v", err)
	}
}

func TestBothLoopbacksOfLocalhostShareOneConnectionLimit(t *testing.T) {
	log := slog.New(slog.DiscardHandler)
	listeners := testrig.Must(listen("localhost:0", log))
	limits := newConnLimits(metrics.New(""))
	limits.maxOpen = 1
	server := newHTTPServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {}), 0, log)
	p := newPort("proxy", server, listeners, limits)
	p.start(nil)
	t.Cleanup(func() { _ = server.Close() })
	if len(listeners) < 2 {
		t.Skip("this machine has no ::1")
	}
	_, number, _ := net.SplitHostPort(p.addr().String())
	dial := func(host string) net.Conn {
		conn := testrig.Must(net.Dial("tcp", net.JoinHostPort(host, number)))
		t.Cleanup(func() { _ = conn.Close() })
		_ = conn.SetDeadline(time.Now().Add(time.Minute))
		return conn
	}

	if got := ask(dial("::1"), 0); got != "200 " {
		t.Errorf("the first connection got %s", got)
	}
	if got := ask(dial("127.0.0.1"), 0); !strings.HasPrefix(got, `503 {"error":"overloaded"`) {
		t.Errorf("the second connection got %s", got)
	}
}
