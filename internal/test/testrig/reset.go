package testrig

import (
	"crypto/tls"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"sync/atomic"
	"testing"
)

// ResettingServer starts an HTTP/2 server that responds to each request with
// RST_STREAM(PROTOCOL_ERROR), which no server library sends when asked to. It
// counts the requests that arrive.
func ResettingServer(t testing.TB) (server *httptest.Server, arrived *atomic.Int64) {
	const headers, reset, settings, protocolError = 1, 3, 4, 1
	server, arrived = httptest.NewUnstartedServer(nil), new(atomic.Int64)
	server.EnableHTTP2 = true
	server.Config.TLSNextProto = map[string]func(*http.Server, *tls.Conn, http.Handler){"h2": func(_ *http.Server, conn *tls.Conn, _ http.Handler) {
		_, _ = conn.Write([]byte{0, 0, 0, settings, 0, 0, 0, 0, 0})
		_, err := io.CopyN(io.Discard, conn, int64(len("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n")))
		for frame := make([]byte, 9); err == nil; {
			if _, err = io.ReadFull(conn, frame); err == nil && frame[3] == headers {
				// A client that never stops is cut off.
				if arrived.Add(1) > 100 {
					return
				}
				_, _ = conn.Write(slices.Concat([]byte{0, 0, 4, reset, 0}, frame[5:], []byte{0, 0, 0, protocolError}))
			}
			_, _ = io.CopyN(io.Discard, conn, int64(frame[1])<<8|int64(frame[2]))
		}
	}}
	server.StartTLS()
	t.Cleanup(func() {
		server.CloseClientConnections()
		server.Close()
	})
	return server, arrived
}
