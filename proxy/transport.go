package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"harvest-proxy/internal/base/once"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/base/shutdown"
)

var (
	errUnreachable = problem.New(problem.UpstreamUnreachable,
		"Harvest could not be reached, or broke off its response. "+
			"Try again, after checking whether a write took effect; if it lasts, check HARVEST_UPSTREAM_URL and the network.")
	errTimeout = problem.New(problem.UpstreamTimeout,
		"Harvest did not respond within PROXY_UPSTREAM_TIMEOUT. Try again, after checking whether a write took effect.")
	errTooManyUploads = problem.New(problem.Overloaded,
		"The proxy has too many large uploads in flight. Send fewer at a time, and try again shortly.")
	// errAbandoned ends an attempt that still has no connection when the server stops sending. No client sees it.
	errAbandoned = errors.New("the proxy is shutting down")
)

// A sender sends requests to Harvest, each exactly once.
type sender struct {
	tiers   tiers
	timeout time.Duration
	// sendBuffers is what is left of limits.sendBuffers.
	sendBuffers     *semaphore.Weighted
	durationSeconds prometheus.Histogram
}

func newSender(cfg Config, limits limits) *sender {
	return &sender{
		tiers:           newTiers(cfg.Transport),
		timeout:         cfg.UpstreamTimeout,
		sendBuffers:     semaphore.NewWeighted(limits.sendBuffers),
		durationSeconds: cfg.Metrics.UpstreamDuration,
	}
}

func (s *sender) send(req *request, address *url.URL, header http.Header, state *requestState) (*response, error) {
	// The budget is taken only now, so that requests in one account's queue hold up no other's.
	if size := req.body.sendBufferSize(); size > 0 {
		if !s.sendBuffers.TryAcquire(size) {
			return nil, errTooManyUploads
		}
		defer s.sendBuffers.Release(size)
	}
	a := newAttempt(req.ctx, s.tiers.acquire(), s.timeout)
	head := http.Request{Method: req.method, URL: address, Header: header}
	out := head.WithContext(a.guard.Watch(a.ctx, a.cancel))
	a.setBody(out, req.body)

	began := time.Now()
	res, err := a.roundTrip(out)
	took := time.Since(began)
	state.harvestTime += took
	s.durationSeconds.Observe(took.Seconds())
	if errors.Is(err, errShuttingDown) {
		// It was counted as sent, but never had a connection.
		state.calls--
	}
	if err != nil {
		a.end()
		return nil, err
	}
	res.Body = &download{attempt: a, body: res.Body}
	return newResponse(req, res), nil
}

// An attempt is one sending of a request. It is cancelled once Harvest has been silent for
// the timeout at any point: while it connects, takes the body, or responds.
type attempt struct {
	ctx     context.Context
	cancel  context.CancelCauseFunc
	timeout time.Duration
	// watchdog cancels the attempt. It runs only while the attempt is waiting for Harvest.
	watchdog *time.Timer
	tier     *tier
	// guard keeps net/http from sending the request a second time by itself.
	guard once.Guard
	// dialing is true while the attempt has a place in its tier's dial limiter.
	dialing atomic.Bool
	// connected means that it has had a connection, so that Harvest may have got the request.
	connected atomic.Bool
}

// newAttempt starts the watchdog. end must be called, and releases the tier.
func newAttempt(ctx context.Context, tier *tier, timeout time.Duration) *attempt {
	a := &attempt{timeout: timeout, tier: tier}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	a.watchdog = time.AfterFunc(timeout, func() { a.cancel(errTimeout) })
	return a
}

// setBody gives out its body.
func (a *attempt) setBody(out *http.Request, body requestBody) {
	head := body.head
	switch {
	case !body.replayable():
		whole := io.MultiReader(bytes.NewReader(head), body.rest)
		out.Body = io.NopCloser(newUpload(a, whole))
		out.ContentLength = body.length
	case len(head) > 0:
		out.Body = io.NopCloser(bytes.NewReader(head))
		out.ContentLength = int64(len(head))
		// GetBody lets the transport move to another connection when it knows that nothing was sent.
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(head)), nil }
	}
}

// roundTrip sends out, and returns when the response's headers have arrived. Its errors hold no secret.
func (a *attempt) roundTrip(out *http.Request) (*http.Response, error) {
	stopWatching := context.AfterFunc(shutdown.Sending(a.ctx), a.abandonIfUnconnected)
	defer stopWatching()
	a.dialing.Store(a.tier.dials.acquire(a.ctx))
	a.guard.OnConnect = a.onConnect
	res, err := a.tier.transport.RoundTrip(out)
	a.stopDialing()
	a.watchdog.Stop()

	if err == nil && res.StatusCode < http.StatusOK {
		// This is a switch of protocols, which was not asked for.
		res.Body.Close()
		err = errUnreachable
	}
	if err == nil {
		return res, nil
	}
	// The connection is checked again here, since it may have come just as the attempt was abandoned.
	if errors.Is(context.Cause(a.ctx), errAbandoned) && !a.connected.Load() {
		return nil, errShuttingDown
	}
	if errors.Is(context.Cause(a.ctx), once.ErrBroken) {
		// Whatever broke that connection has probably broken the idle ones too.
		client := http.Client{Transport: a.tier.transport}
		client.CloseIdleConnections()
		return nil, errUnreachable.Because(once.ErrBroken)
	}
	return nil, a.explain(err)
}

func (a *attempt) onConnect() {
	a.connected.Store(true)
	a.stopDialing()
}

func (a *attempt) abandonIfUnconnected() {
	if !a.connected.Load() {
		a.cancel(errAbandoned)
	}
}

// stopDialing gives back the attempt's place in the dial limiter. It is safe to call twice.
func (a *attempt) stopDialing() {
	wasDialing := a.dialing.Swap(false)
	if wasDialing {
		a.tier.dials.release()
	}
}

// explain says why the attempt failed, in words that hold no secret.
func (a *attempt) explain(err error) error {
	causes := errors.Join(context.Cause(a.ctx), err)
	if known, ok := errors.AsType[*problem.Error](causes); ok {
		return known
	}
	return errUnreachable.Because(secret.Unquoted(err))
}

// end is called once, when nothing more is to be read from Harvest.
func (a *attempt) end() {
	a.cancel(nil)
	a.tier.release()
}

// A download is a body that streams from Harvest. Closing it ends its attempt.
type download struct {
	*attempt
	body io.ReadCloser
}

func (d *download) Read(p []byte) (int, error) {
	d.watchdog.Reset(d.timeout)
	defer d.watchdog.Stop()
	n, err := d.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		err = d.explain(err)
	}
	return n, err
}

func (d *download) Close() error {
	defer d.end()
	return d.body.Close()
}
