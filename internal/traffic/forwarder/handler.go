// Package forwarder is the forwarding sidecar. It sends each request to a gateway with the pod's ServiceAccount token,
// and relays the response as it is. The gateway reads the request's user and path, and rewrites the links.
//
// handler.go takes requests, request.go builds what the gateway gets, upload.go streams its body, client.go sends it,
// relay.go passes the response back, and record.go counts and logs it.
package forwarder

import (
	"context"
	"io"
	"log/slog"
	"net/http"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/traffic/inbound"
	"harvest-proxy/internal/traffic/tunnel"
	"harvest-proxy/metrics"
)

var errTimeout = problem.New(problem.UpstreamTimeout,
	"The gateway was silent for a minute longer than this sidecar's PROXY_UPSTREAM_TIMEOUT. "+
		"Try again, after checking whether a write took effect.")

// A Handler serves the sidecar's proxy port. Serve it without a ServeMux, which would clean paths and redirect.
type Handler struct {
	Client *Client
	Guard  inbound.BrowserGuard
	// DefaultUser may be empty.
	DefaultUser string
	// Timeout is how long the gateway may be silent: while it takes the body, before it responds, and within its response.
	Timeout time.Duration
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

func (h *Handler) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	rec := h.begin(w, in)
	// It is deferred because a response that breaks off ends the handler with a panic.
	defer rec.end()
	err := h.forward(w, in, rec)
	if err != nil {
		rec.fail(err)
	}
}

// forward returns an error only before the response has started.
func (h *Handler) forward(w http.ResponseWriter, in *http.Request, rec *record) error {
	target := tunnel.TargetOf(in.Context())
	if err := h.Guard.Check(in, target != nil); err != nil {
		return err
	}
	out, err := h.newRequest(in, target)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithCancelCause(in.Context())
	defer cancel(nil)
	watchdog := time.AfterFunc(h.Timeout, func() { cancel(errTimeout) })
	defer watchdog.Stop()
	onProgress := func() { watchdog.Reset(h.Timeout) }
	if in.ContentLength != 0 {
		rec.upload = &upload{ctx: ctx, cancel: cancel, body: in.Body, began: rec.began, onProgress: onProgress}
		out.Body = io.NopCloser(rec.upload)
		// A call that has failed returns only once its read from the client has.
		stopWatching := context.AfterFunc(ctx, func() { rec.limitReading(0) })
		defer stopWatching()
	}

	res, err := h.Client.send(ctx, cancel, out)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	copyResponseHeader(w.Header(), res.Header)
	rec.startResponse(res.StatusCode)
	w.WriteHeader(res.StatusCode)
	err = relay(w, res.Body, onProgress)
	if err != nil {
		rec.brokeOff = true
		// The status has gone out, so only a broken connection can tell the client.
		panic(http.ErrAbortHandler)
	}
	return nil
}

func copyResponseHeader(to, from http.Header) {
	// Without an entry, net/http would guess a type.
	to["Content-Type"] = nil
	copyEndToEnd(to, from)
}
