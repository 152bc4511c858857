// Package once keeps net/http from sending a request a second time.
//
// Left to itself, net/http sends a request again after some errors that do not
// promise that the server has not acted on it. Over HTTP/2 it does so without
// limit or pause, and over HTTP/1.1 once for each idle connection.
package once

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/http"
	"net/http/httptrace"
	"sync/atomic"

	"harvest-proxy/internal/base/secret"
)

// ErrBroken ends a request that net/http would have sent again.
var ErrBroken = errors.New("the connection broke, or the stream was reset, before the response")

// A Guard stops one request from being sent twice. net/http takes a connection for each
// attempt, so a connection that arrives after the headers were written means a second attempt.
type Guard struct {
	// OnConnect, if set, is called when the request first has a connection.
	OnConnect func()

	trace httptrace.ClientTrace
	// connected means that the request has had a connection.
	connected atomic.Bool
	// sent means that its headers have been written.
	sent atomic.Bool
}

// Watch returns the context to send the request with. cancel must end ctx; it is called with ErrBroken.
func (g *Guard) Watch(ctx context.Context, cancel context.CancelCauseFunc) context.Context {
	g.trace.WroteHeaders = func() { g.sent.Store(true) }
	g.trace.GotConn = func(info httptrace.GotConnInfo) {
		wasConnected := g.connected.Swap(true)
		if !wasConnected && g.OnConnect != nil {
			g.OnConnect()
		}
		if !g.sent.Load() {
			return
		}
		cancel(ErrBroken)
		if !isHTTP2(info.Conn) {
			// Over HTTP/1.1 the cancellation comes too late to stop the write.
			// No other request uses the connection, so it is safe to close.
			_ = info.Conn.Close()
		}
	}
	return httptrace.WithClientTrace(ctx, &g.trace)
}

func isHTTP2(conn net.Conn) bool {
	tlsConn, ok := conn.(*tls.Conn)
	return ok && tlsConn.ConnectionState().NegotiatedProtocol == "h2"
}

// A NotSentError is the failure of a request that never had a connection.
type NotSentError struct{ error }

// Send makes one request and never follows a redirect. It calls read with the
// response, and then closes its body. Its errors hold no secret.
func Send(transport http.RoundTripper, req *http.Request, read func(*http.Response)) error {
	ctx, cancel := context.WithCancelCause(req.Context())
	defer cancel(nil)
	var guard Guard
	guarded := req.WithContext(guard.Watch(ctx, cancel))
	res, err := transport.RoundTrip(guarded)
	switch {
	case err == nil:
		defer res.Body.Close()
		read(res)
		return nil
	case !guard.connected.Load():
		return NotSentError{error: secret.Unquoted(err)}
	case errors.Is(context.Cause(ctx), ErrBroken):
		return ErrBroken
	}
	return secret.Unquoted(err)
}
