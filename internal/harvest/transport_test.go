package harvest

import (
	"bytes"
	"compress/gzip"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"sync"
	"sync/atomic"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

func get(t *testing.T, transport *http.Transport, address string) (*http.Response, []byte) {
	req := testrig.Must(http.NewRequestWithContext(t.Context(), http.MethodGet, address, nil))
	resp := testrig.Must(transport.RoundTrip(req))
	defer resp.Body.Close()
	return resp, testrig.Must(io.ReadAll(resp.Body))
}

func TestTransportSpeaksHTTP2AndLeavesCompressionToItsUser(t *testing.T) {
	var compressed bytes.Buffer
	_ = gzip.NewWriter(&compressed).Close()
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if asked := r.Header.Get("Accept-Encoding"); asked != "" {
			t.Errorf("the transport asked for %s", asked)
		}
		w.Header().Set("Content-Encoding", "gzip")
		_, _ = w.Write(compressed.Bytes())
	}))
	server.EnableHTTP2 = true
	server.StartTLS()
	defer server.Close()
	transport := NewTransport()
	defer transport.CloseIdleConnections()
	transport.TLSClientConfig = server.Client().Transport.(*http.Transport).TLSClientConfig.Clone()
	transport.TLSClientConfig.NextProtos = nil

	resp, body := get(t, transport, server.URL)
	if resp.ProtoMajor != 2 || !bytes.Equal(body, compressed.Bytes()) {
		t.Errorf("got %q over %s", body, resp.Proto)
	}
}

func TestTransportKeepsABurstsConnectionsForTheNext(t *testing.T) {
	const burst = 20
	var arrived sync.WaitGroup
	var connections atomic.Int64
	// Each request waits for the rest of its burst, so each needs a connection of its own.
	server := httptest.NewUnstartedServer(http.HandlerFunc(func(http.ResponseWriter, *http.Request) {
		arrived.Done()
		arrived.Wait()
	}))
	server.Config.ConnState = func(_ net.Conn, state http.ConnState) {
		if state == http.StateNew {
			connections.Add(1)
		}
	}
	server.Start()
	defer server.Close()
	transport := NewTransport()
	defer transport.CloseIdleConnections()

	for range 2 {
		arrived.Add(burst)
		var requests sync.WaitGroup
		for range burst {
			requests.Go(func() { get(t, transport, server.URL) })
		}
		requests.Wait()
	}
	// On a slow machine net/http may give up on a few. With its default pool, it would keep only two.
	if got := connections.Load(); got > burst+burst/2 {
		t.Errorf("two bursts of %d opened %d connections", burst, got)
	}
}
