package proxy

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func swallow(_ http.ResponseWriter, req *http.Request) { _, _ = io.Copy(io.Discard, req.Body) }

func TestBodyOverTheLimitIsTooLarge(t *testing.T) {
	r := newRig(t, func(_ http.ResponseWriter, req *http.Request) {
		if n, err := io.Copy(io.Discard, req.Body); err == nil && n != maxBody {
			t.Errorf("Harvest took %d bytes for a whole body", n)
		}
	})
	if got := r.do("POST /u/a/v2/x", fmt.Sprint("Content-Length: ", maxBody+1)); !got.isError(413, "too_large") || r.calls.Load() > 0 {
		t.Errorf("got %d %s", got.status, got.body)
	}
	for size, want := range map[int]int{maxBody: 200, maxBody + 1: 413} {
		conn := r.open("POST /u/a/v2/x", "Transfer-Encoding: chunked")
		fmt.Fprintf(conn, "%x\r\n%s\r\n0\r\n\r\n", size, make([]byte, size))
		if got := readResult(conn, "POST"); got.status != want {
			t.Errorf("%d bytes: got %d %s", size, got.status, got.body)
		}
	}
}

func TestSlowBodyIsCutOff(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for real time to pass")
	}
	stalled, trickled := defaultLimits, defaultLimits
	stalled.bodySilence, trickled.bodyTime = 50*time.Millisecond, 50*time.Millisecond
	for _, limits := range []limits{stalled, trickled} {
		r := newLimitedRig(t, limits, swallow)
		for _, length := range []int{maxBufferedBody, maxBufferedBody + 1} {
			conn := r.open("POST /u/a/v2/x", fmt.Sprint("Content-Length: ", length))
			go func() {
				for tick := time.Tick(5 * time.Millisecond); limits == trickled; <-tick {
					if _, err := fmt.Fprint(conn, "x"); err != nil {
						return
					}
				}
			}()
			if got := readResult(conn, "POST"); !got.isError(413, "too_large") {
				t.Errorf("%+v, %d bytes: got %d %s", limits, length, got.status, got.body)
			}
		}
	}
}

func TestBodyLimitsDoNotCutOffASlowResponse(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for real time to pass")
	}
	brief := defaultLimits
	brief.bodySilence = 200 * time.Millisecond
	r := newLimitedRig(t, brief, func(w http.ResponseWriter, req *http.Request) {
		swallow(w, req)
		time.Sleep(2 * brief.bodySilence)
	})
	for _, size := range []int{1, maxBufferedBody + 1} {
		if got := r.post("/u/a/v2/x", strings.NewReader(strings.Repeat("b", size))); got.status != 200 {
			t.Errorf("%d bytes: got %d %s", size, got.status, got.body)
		}
	}
}

func TestFullProxyRefusesRequestsAndStreamsBodiesUntilThereIsRoom(t *testing.T) {
	few, small, narrow := defaultLimits, defaultLimits, defaultLimits
	few.requests, small.requestBuffers, narrow.sendBuffers = 1, 1500, 1500
	body := strings.Repeat("b", 1000)
	// A body that is not kept is not replayed, so its 401 shows.
	for limits, want := range map[limits]int{few: 503, small: 401, narrow: 503} {
		r := newLimitedRig(t, limits, func(w http.ResponseWriter, req *http.Request) {
			if swallow(w, req); req.URL.Path == "/held" {
				<-req.Context().Done()
			} else if !strings.HasSuffix(req.Header.Get("Authorization"), renewedToken) {
				w.WriteHeader(http.StatusUnauthorized)
			}
		})
		held := r.open("POST /u/a/held", "Content-Length: 1000")
		fmt.Fprint(held, body)
		testrig.Eventually(t, "the first request is at Harvest", func() bool { return r.calls.Load() == 1 })
		got := r.post("/u/a/x", strings.NewReader(body))
		if got.status != want || want == 503 && (!got.isError(503, "overloaded") || got.header.Get("Retry-After") != "1") {
			t.Errorf("%+v: got %d %s", limits, got.status, got.body)
		}
		_ = held.Close()
		for range 3 {
			testrig.Eventually(t, "there is room again", func() bool { return r.post("/u/a/x", strings.NewReader(body)).status == 200 })
		}
	}
}

func TestBurstOpensOnlyAFewConnectionsAtATime(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for real time to pass")
	}
	// It never finishes a handshake.
	silent := testrig.Must(net.Listen("tcp", "127.0.0.1:0")).(*net.TCPListener)
	defer func() { _ = silent.Close() }()
	_ = silent.SetDeadline(time.Now().Add(time.Minute))
	r := newRig(t, nil, func(cfg *Config) { cfg.Upstream = &url.URL{Scheme: "https", Host: silent.Addr().String()} })
	began := time.Now()
	for range maxDialing + 1 {
		r.open("GET /u/a/v2/x")
	}
	for range maxDialing + 1 {
		conn := testrig.Must(silent.Accept())
		defer func() { _ = conn.Close() }()
	}
	if took := time.Since(began); took < maxDialWait {
		t.Errorf("the last connection was opened after only %v", took)
	}
}
