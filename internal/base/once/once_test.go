package once

import (
	"context"
	"errors"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"net/http/httptrace"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func get(ctx context.Context, url string) *http.Request {
	return testrig.Must(http.NewRequestWithContext(ctx, http.MethodGet, url, nil))
}

func drain(res *http.Response) { _, _ = io.Copy(io.Discard, res.Body) }

func TestARequestIsNotSentAgainWhenAReusedConnectionBreaks(t *testing.T) {
	var arrived atomic.Int64
	server := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		if r.URL.Path == "/break" {
			arrived.Add(1)
			panic(http.ErrAbortHandler)
		}
	}))
	defer server.Close()
	transport := server.Client().Transport
	if err := Send(transport, get(t.Context(), server.URL), drain); err != nil {
		t.Fatal(err)
	}

	err := Send(transport, get(t.Context(), server.URL+"/break"), drain)
	// Close waits for any second request that has reached the server.
	server.Close()
	if !errors.Is(err, ErrBroken) || arrived.Load() != 1 {
		t.Errorf("got %v after %d requests, want ErrBroken after one", err, arrived.Load())
	}
}

// Whether net/http notices the cancellation before it writes is a race, so this test plays its part.
func TestTheConnectionOfASecondAttemptIsClosedBeforeAnythingIsWritten(t *testing.T) {
	ctx, cancel := context.WithCancelCause(t.Context())
	defer cancel(nil)
	var guard Guard
	trace := httptrace.ContextClientTrace(guard.Watch(ctx, cancel))
	for _, wantClosed := range []bool{false, true} {
		conn, _ := net.Pipe()
		trace.GotConn(httptrace.GotConnInfo{Conn: conn})
		// Only a closed pipe refuses a deadline.
		if closed := conn.SetDeadline(time.Time{}) != nil; closed != wantClosed {
			t.Errorf("closed is %v, want %v", closed, wantClosed)
		}
		trace.WroteHeaders()
	}
}

func TestARequestIsNotSentAgainWhenItsStreamIsReset(t *testing.T) {
	server, arrived := testrig.ResettingServer(t)
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	err := Send(server.Client().Transport, get(ctx, server.URL), drain)
	if !errors.Is(err, ErrBroken) || arrived.Load() != 1 {
		t.Errorf("got %v after %d requests, want ErrBroken after one", err, arrived.Load())
	}
}

func TestOnlyARequestThatHadNoConnectionCountsAsNotSent(t *testing.T) {
	server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		// This is no HTTP response, so net/http quotes it in its error.
		conn, _, _ := http.NewResponseController(w).Hijack()
		_, _ = io.WriteString(conn, r.URL.RawQuery+"\r\n\r\n")
		_ = conn.Close()
	}))
	defer server.Close()
	for _, wantNotSent := range []bool{false, true} {
		err := Send(server.Client().Transport, get(t.Context(), server.URL+"?token=the-secret"), drain)
		if _, notSent := errors.AsType[NotSentError](err); err == nil || notSent != wantNotSent {
			t.Fatalf("got %#v, want not sent to be %v", err, wantNotSent)
		}
		if strings.Contains(err.Error(), "the-secret") {
			t.Errorf("the error shows the token: %v", err)
		}
		server.Close()
	}
}

func TestARedirectIsReturnedAndNotFollowed(t *testing.T) {
	server := httptest.NewServer(http.RedirectHandler("/elsewhere", http.StatusFound))
	defer server.Close()
	var status int
	err := Send(server.Client().Transport, get(t.Context(), server.URL), func(res *http.Response) { status = res.StatusCode })
	if err != nil || status != http.StatusFound {
		t.Errorf("got the status %d and the error %v", status, err)
	}
}

func TestOnConnectRunsOnceThoughNetHTTPTriesAgain(t *testing.T) {
	server, _ := testrig.ResettingServer(t)
	ctx, cancel := context.WithCancelCause(t.Context())
	defer cancel(nil)
	var calls atomic.Int64
	guard := Guard{OnConnect: func() { calls.Add(1) }}
	res, err := server.Client().Transport.RoundTrip(get(guard.Watch(ctx, cancel), server.URL))
	if err == nil {
		_ = res.Body.Close()
	}
	if calls.Load() != 1 || !errors.Is(context.Cause(ctx), ErrBroken) {
		t.Errorf("OnConnect ran %d times, and the context ended with %v", calls.Load(), context.Cause(ctx))
	}
}
