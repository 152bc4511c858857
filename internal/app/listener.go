package app

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/metrics"
)

const (
	maxConnections = 2048
	// net/http reads 4 KiB beyond this before it refuses.
	maxHeader = 32 << 10
	// maxWriteStall is how long a peer may leave its answer unread.
	maxWriteStall = 30 * time.Second
)

var (
	errTooManyConnections = problem.New(problem.Overloaded, "The proxy has too many open connections. Reuse them or close them, and try again shortly.")
	errHeaderTooLarge     = problem.New(problem.TooLarge, "The request's URL and headers are over 32 KiB. Send shorter ones.")
	errMalformed          = problem.New(problem.BadRequest, "The request is not valid plain HTTP. Check that its URL starts with http:// and escapes each space and %.")
)

// A limitedListener sets the limits that apply before a request reaches a handler.
type limitedListener struct {
	net.Listener
	metrics    *metrics.Metrics
	writeStall time.Duration
	room       atomic.Int64
}

func limited(listener net.Listener, m *metrics.Metrics) *limitedListener {
	l := &limitedListener{Listener: listener, metrics: m, writeStall: maxWriteStall}
	l.room.Store(maxConnections)
	return l
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		conn := &limitedConn{Conn: accepted, listener: l}
		if l.room.Add(-1) >= 0 {
			return conn, nil
		}
		// A new connection's buffer has room for this, so it cannot block.
		_ = conn.refuse(errTooManyConnections)
		_ = conn.Close()
	}
}

type limitedConn struct {
	net.Conn
	listener *limitedListener
	closed   sync.Once
}

// These are what net/http writes for a request that it cannot read. It has no hook to change them.
const (
	stockHeader    = "\r\nContent-Type: text/plain; charset=utf-8\r\nConnection: close\r\n\r\n"
	stockTooLarge  = "HTTP/1.1 431 Request Header Fields Too Large" + stockHeader + "431 Request Header Fields Too Large"
	stockMalformed = "HTTP/1.1 400 Bad Request" + stockHeader + "400 Bad Request"
)

func (c *limitedConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(c.listener.writeStall)); err != nil {
		return 0, err
	}
	switch string(p) {
	case stockTooLarge:
		return len(p), c.refuse(errHeaderTooLarge)
	case stockMalformed:
		return len(p), c.refuse(errMalformed)
	}
	return c.Conn.Write(p)
}

func (c *limitedConn) Close() error {
	c.closed.Do(func() { c.listener.room.Add(1) })
	return c.Conn.Close()
}

// CloseWrite is how net/http keeps a refusal from being lost to a reset.
func (c *limitedConn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

func (c *limitedConn) refuse(reason *problem.Error) error {
	c.listener.metrics.Errors.WithLabelValues(string(reason.Code)).Inc()
	header := http.Header{}
	body := reason.Render(header)
	var whole bytes.Buffer
	// A buffer takes every write.
	_ = (&http.Response{
		StatusCode: reason.Code.Status(), ProtoMajor: 1, ProtoMinor: 1, Close: true,
		Header: header, ContentLength: int64(len(body)), Body: io.NopCloser(bytes.NewReader(body)),
	}).Write(&whole)
	_, err := whole.WriteTo(c.Conn)
	return err
}
