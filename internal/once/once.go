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

	"harvest-proxy/internal/secret"
)

// ErrBroken ends a request that net/http would have sent again.
var ErrBroken = errors.New("the connection broke, or the stream was reset, before the answer")

// A Guard watches one request.
type Guard struct {
	// OnConnect, if set, is called when the request first has a connection.
	OnConnect func()

	trace           httptrace.ClientTrace
	connected, sent atomic.Bool
}

// Watch returns the context to send the request with. cancel must end ctx; it is called with ErrBroken.
func (g *Guard) Watch(ctx context.Context, cancel context.CancelCauseFunc) context.Context {
	g.trace.WroteHeaders = func() { g.sent.Store(true) }
	g.trace.GotConn = func(info httptrace.GotConnInfo) {
		if !g.connected.Swap(true) && g.OnConnect != nil {
			g.OnConnect()
		}
		if !g.sent.Load() {
			return
		}
		// Over HTTP/1.1 the cancel comes too late, and the connection is this request's alone.
		if cancel(ErrBroken); !multiplexed(info.Conn) {
			_ = info.Conn.Close()
		}
	}
	return httptrace.WithClientTrace(ctx, &g.trace)
}

func multiplexed(conn net.Conn) bool {
	secured, ok := conn.(*tls.Conn)
	return ok && secured.ConnectionState().NegotiatedProtocol == "h2"
}

// A NotSentError is the failure of a request that never had a connection.
type NotSentError struct{ error }

// Send makes one request and never follows a redirect. It calls read with the
// answer, and then closes its body. Its errors hold no secret.
func Send(transport http.RoundTripper, req *http.Request, read func(*http.Response)) error {
	ctx, cancel := context.WithCancelCause(req.Context())
	defer cancel(nil)
	var guard Guard
	res, err := transport.RoundTrip(req.WithContext(guard.Watch(ctx, cancel)))
	switch {
	case err == nil:
		defer res.Body.Close()
		read(res)
		return nil
	case !guard.connected.Load():
		return NotSentError{secret.Unquoted(err)}
	case errors.Is(context.Cause(ctx), ErrBroken):
		return ErrBroken
	}
	return secret.Unquoted(err)
}
