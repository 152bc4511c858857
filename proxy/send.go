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
	lane     *lane
	guard    once.Guard
	atDoor   atomic.Bool
}

// A sender makes one request to Harvest.
type sender struct {
	lanes   lanes
	timeout time.Duration
	// room is what is left of limits.sendBuffers.
	room     *semaphore.Weighted
	duration prometheus.Histogram
}

func newSender(cfg Config, limits limits) *sender {
	return &sender{newLanes(cfg.Transport), cfg.UpstreamTimeout, semaphore.NewWeighted(limits.sendBuffers), cfg.Metrics.UpstreamDuration}
}

func (s *sender) send(r *request, address *url.URL, header http.Header, p *progress) (*answer, error) {
	if buffer := r.body.sendBuffer(); buffer > 0 {
		// Taken only now, so that requests in one account's queue hold up no other's.
		if !s.room.TryAcquire(buffer) {
			return nil, errTooManyUploads
		}
		defer s.room.Release(buffer)
	}
	a := &attempt{timeout: s.timeout, lane: s.lanes.enter()}
	a.ctx, a.cancel = context.WithCancelCause(r.ctx)
	a.watchdog = time.AfterFunc(a.timeout, func() { a.cancel(errTimeout) })
	out := (&http.Request{Method: r.method, URL: address, Header: header}).WithContext(a.guard.Watch(a.ctx, a.cancel))
	a.attach(out, r.body, p.queued > 0)

	began := time.Now()
	a.atDoor.Store(a.lane.awaitDoor())
	a.guard.OnConnect = a.leaveDoor
	res, err := a.lane.transport.RoundTrip(out)
	a.leaveDoor()
	a.watchdog.Stop()
	took := time.Since(began)
	p.atHarvest += took
	s.duration.Observe(took.Seconds())
	if err == nil && res.StatusCode < http.StatusOK {
		// A switch of protocols, which was not asked for.
		res.Body.Close()
		err = errUnreachable
	}
	if err != nil {
		defer a.end()
		if errors.Is(context.Cause(a.ctx), once.ErrBroken) {
			// Whatever broke that connection has probably broken the idle ones too.
			(&http.Client{Transport: a.lane.transport}).CloseIdleConnections()
			return nil, errUnreachable.Because(once.ErrBroken)
		}
		return nil, a.explain(err)
	}
	res.Body = &download{attempt: a, body: res.Body}
	return newAnswer(r, res, a.lane.spaces), nil
}

func (a *attempt) leaveDoor() {
	if a.atDoor.Swap(false) {
		<-a.lane.door
	}
}

// end is called once, when nothing more is to be read from Harvest.
func (a *attempt) end() {
	a.cancel(nil)
	a.lane.leave()
}

// attach gives out its body. queued means that the caller has had to wait for a slot.
func (a *attempt) attach(out *http.Request, body requestBody, queued bool) {
	switch head := body.head; {
	case !body.replayable():
		out.Body = io.NopCloser(&upload{attempt: a, body: io.MultiReader(bytes.NewReader(head), body.rest), queued: queued})
		out.ContentLength = body.length
	case len(head) > 0:
		// GetBody lets the transport move to another connection when it knows that nothing was sent.
		out.GetBody = func() (io.ReadCloser, error) { return io.NopCloser(bytes.NewReader(head)), nil }
		out.Body, out.ContentLength = io.NopCloser(bytes.NewReader(head)), int64(len(head))
	}
}

// explain says why the attempt failed, in words that hold no secret.
func (a *attempt) explain(err error) error {
	if reason, ok := errors.AsType[*problem.Error](errors.Join(context.Cause(a.ctx), err)); ok {
		return reason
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
	defer d.end()
	return d.body.Close()
}
