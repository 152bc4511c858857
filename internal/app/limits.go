package app

import (
	"bytes"
	"io"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/metrics"
)

const (
	// maxConnections is the limit for each port.
	maxConnections = 2048
	// maxHeader is the limit on a request's URL and headers. net/http reads 4 KiB beyond it before it refuses.
	maxHeader = 32 << 10
	// writeTimeout is how long a client may leave its response unread.
	writeTimeout = 30 * time.Second
)

var (
	errTooManyConnections = problem.New(problem.Overloaded,
		"The proxy has too many open connections. Reuse them or close them, and try again shortly.")
	errHeaderTooLarge = problem.New(problem.TooLarge,
		"The request's URL and headers are over 32 KiB. Send shorter ones.")
	errMalformed = problem.New(problem.BadRequest,
		"The request is not valid plain HTTP. Check that its URL starts with http:// and escapes each space and %.")
)

// connLimits are the limits that apply before a request reaches a handler. All listeners of a port share them.
type connLimits struct {
	maxOpen      int64
	writeTimeout time.Duration
	metrics      *metrics.Metrics

	open atomic.Int64
}

func newConnLimits(m *metrics.Metrics) *connLimits {
	return &connLimits{maxOpen: maxConnections, writeTimeout: writeTimeout, metrics: m}
}

// A limitedListener refuses a connection that is over the limit, with a response that says so.
type limitedListener struct {
	net.Listener
	limits *connLimits
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		accepted, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		conn := &limitedConn{Conn: accepted, limits: l.limits}
		open := l.limits.open.Add(1)
		if open <= l.limits.maxOpen {
			return conn, nil
		}
		// A new connection's send buffer has room for the response, so this cannot block.
		_ = conn.refuse(errTooManyConnections)
		_ = conn.Close()
	}
}

// A limitedConn counts as open until it is closed, and gives each write a deadline.
// It also replaces net/http's own error responses with the proxy's.
type limitedConn struct {
	net.Conn
	limits    *connLimits
	closeOnce sync.Once
}

// These are the responses that net/http writes for a request that it cannot read. It has no hook to change them.
const (
	stdlibHeader    = "\r\nContent-Type: text/plain; charset=utf-8\r\nConnection: close\r\n\r\n"
	stdlibTooLarge  = "HTTP/1.1 431 Request Header Fields Too Large" + stdlibHeader + "431 Request Header Fields Too Large"
	stdlibMalformed = "HTTP/1.1 400 Bad Request" + stdlibHeader + "400 Bad Request"
)

func (c *limitedConn) Write(p []byte) (int, error) {
	if err := c.SetWriteDeadline(time.Now().Add(c.limits.writeTimeout)); err != nil {
		return 0, err
	}
	switch string(p) {
	case stdlibTooLarge:
		return len(p), c.refuse(errHeaderTooLarge)
	case stdlibMalformed:
		return len(p), c.refuse(errMalformed)
	}
	return c.Conn.Write(p)
}

func (c *limitedConn) Close() error {
	c.closeOnce.Do(func() { c.limits.open.Add(-1) })
	return c.Conn.Close()
}

// CloseWrite half-closes the connection. net/http does that after an error response,
// so that a TCP reset does not discard the response before the client has read it.
func (c *limitedConn) CloseWrite() error {
	if tcp, ok := c.Conn.(*net.TCPConn); ok {
		return tcp.CloseWrite()
	}
	return nil
}

// refuse counts an error, and writes it to the connection as a whole HTTP response.
func (c *limitedConn) refuse(reason *problem.Error) error {
	c.limits.metrics.Errors.WithLabelValues(string(reason.Code)).Inc()
	header := http.Header{}
	body := reason.Render(header)
	resp := &http.Response{
		StatusCode:    reason.Code.Status(),
		ProtoMajor:    1,
		ProtoMinor:    1,
		Close:         true,
		Header:        header,
		ContentLength: int64(len(body)),
		Body:          io.NopCloser(bytes.NewReader(body)),
	}
	var encoded bytes.Buffer
	// Writing to a buffer cannot fail.
	_ = resp.Write(&encoded)
	_, err := encoded.WriteTo(c.Conn)
	return err
}
