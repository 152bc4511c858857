package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"time"

	"harvest-proxy/internal/once"
	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

var (
	errUnreachable = problem.New(problem.UpstreamUnreachable,
		"Harvest could not be reached, or broke off its answer. Try again, after checking whether a write took effect; if it lasts, check HARVEST_UPSTREAM_URL and the network.")
	errTimeout = problem.New(problem.UpstreamTimeout,
		"Harvest did not answer within PROXY_UPSTREAM_TIMEOUT. Try again, after checking whether a write took effect.")
)

// An attempt is one sending of a request. It is given up once Harvest has been
// silent for the timeout at any stage: connecting, taking the body, or answering.
type attempt struct {
	ctx      context.Context
	cancel   context.CancelCauseFunc
	timeout  time.Duration
	watchdog *time.Timer
	guard    once.Guard
}

func (c *call) send() (*http.Response, error) {
	if buffer := c.sendBuffer(); buffer > 0 {
		// Taken only now, so that requests in one account's queue hold up no other's.
		if !c.sendRoom.TryAcquire(buffer) {
			return nil, errTooManyUploads
		}
		defer c.sendRoom.Release(buffer)
	}
	a := &attempt{timeout: c.UpstreamTimeout}
	a.ctx, a.cancel = context.WithCancelCause(c.in.Context())
	a.watchdog = time.AfterFunc(a.timeout, func() { a.cancel(errTimeout) })

	out := c.newRequest(a.guard.Watch(a.ctx, a.cancel))
	c.attachBody(out, a)

	began := time.Now()
	res, err := c.Transport.RoundTrip(out)
	a.watchdog.Stop()
	took := time.Since(began)
	c.excused += took
	c.Metrics.UpstreamDuration.Observe(took.Seconds())
	if err != nil {
		defer a.cancel(nil)
		return nil, a.explain(err)
	}
	res.Body = &download{attempt: a, body: res.Body}
	return res, nil
}

func (c *call) attachBody(out *http.Request, a *attempt) {
	head := c.body.head
	switch {
	case !c.body.replayable():
		out.Body = io.NopCloser(&upload{attempt: a, body: io.MultiReader(bytes.NewReader(head), c.body.rest), queued: c.waited > 0})
		out.ContentLength = c.in.ContentLength
	case len(head) > 0:
		// GetBody lets the transport move to another connection when it knows that nothing was sent.
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(head)), nil }
		out.Body, out.ContentLength = io.NopCloser(bytes.NewReader(head)), int64(len(head))
	}
}

// explain says why the attempt failed, in words that hold no secret.
func (a *attempt) explain(err error) error {
	cause := context.Cause(a.ctx)
	if reason, ok := errors.AsType[*problem.Error](errors.Join(cause, err)); ok {
		return reason
	}
	if errors.Is(cause, once.ErrBroken) {
		return errUnreachable.Because(once.ErrBroken)
	}
	return errUnreachable.Because(secret.Unquoted(err))
}

// An upload is a body that streams from the caller.
type upload struct {
	*attempt
	body io.Reader
	// queued means that the caller has had to wait for a slot.
	queued bool
}

func (u *upload) Read(p []byte) (int, error) {
	// Time spent waiting for the caller is not Harvest's silence.
	if u.watchdog.Stop() {
		defer u.watchdog.Reset(u.timeout)
	}
	n, err := u.body.Read(p)
	if err != nil && !errors.Is(err, io.EOF) {
		u.cancel(err)
	} else if err != nil && u.queued {
		// A hang-up shows only once the body has been read. Without its end, Harvest cannot act on it.
		select {
		case <-u.ctx.Done():
			return 0, u.ctx.Err()
		case <-time.After(50 * time.Millisecond):
		}
	}
	return n, err
}

// A download is a body that streams from Harvest.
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
	defer d.cancel(nil)
	return d.body.Close()
}
