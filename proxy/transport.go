package proxy

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"golang.org/x/sync/semaphore"

	"harvest-proxy/internal/base/once"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/traffic/links"
)

var (
	errUnreachable = problem.New(problem.UpstreamUnreachable,
		"Harvest could not be reached, or broke off its response. "+
			"Try again, after checking whether a write took effect; if it lasts, check HARVEST_UPSTREAM_URL and the network.")
	errTimeout = problem.New(problem.UpstreamTimeout,
		"Harvest did not respond within PROXY_UPSTREAM_TIMEOUT. Try again, after checking whether a write took effect.")
	errTooManyUploads = problem.New(problem.Overloaded,
		"The proxy has too many large uploads in flight. Send fewer at a time, and try again shortly.")
)

// outbound builds the URL and the headers that Harvest is to get, apart from the credentials.
type outbound struct {
	api          *harvest.APIVersion
	upstream     *url.URL
	identity     *url.URL
	userAgent    string
	tokenInQuery bool
}

func newOutbound(cfg Config, api *harvest.APIVersion) *outbound {
	return &outbound{
		api:          api,
		upstream:     cfg.Upstream,
		identity:     cfg.Identity,
		userAgent:    cfg.UserAgent,
		tokenInQuery: cfg.TokenInQuery,
	}
}

func (o *outbound) address(req *request) *url.URL {
	origin := o.upstream
	if req.identity {
		origin = o.identity
	}
	return &url.URL{
		Scheme: origin.Scheme,
		Host:   origin.Host,
		// net/http sends only Opaque byte for byte. It would escape the other two again.
		Opaque:     req.path,
		Path:       links.Unescape(req.path),
		RawPath:    req.path,
		RawQuery:   req.query,
		ForceQuery: req.forceQuery,
	}
}

func (o *outbound) header(req *request) http.Header {
	h := http.Header{}
	connection := req.header["Connection"]
	for name, values := range req.header {
		if o.forwards(name) && !hopByHop(name, connection) {
			h[name] = values
		}
	}
	// The proxy adds its own headers last, so that the client's Connection header cannot remove them.
	h["User-Agent"] = []string{o.userAgent}
	if o.api.NeedsFormat {
		setFormat(h, req.path)
	}
	// The proxy asks for gzip, and decompresses it for a client that does not accept it. But a part of
	// a compressed body cannot be decompressed, and the length that a HEAD gives would be the wrong one.
	encoding := "gzip"
	if !req.acceptsGzip && (h["Range"] != nil || req.method == http.MethodHead) {
		encoding = "identity"
	}
	h["Accept-Encoding"] = []string{encoding}
	return h
}

// forwards reports whether a header from the client is passed on to Harvest.
func (o *outbound) forwards(name string) bool {
	switch name {
	case "Authorization", "Cookie", "Cookie2", userHeader, callerHeader, "Expect":
		return false
	case harvest.AccountHeader:
		return !o.api.NeedsAccount()
	case "Range":
		// Harvest may echo the URL, and a token asked for in slices could not be masked.
		return !o.tokenInQuery
	case "Forwarded", "X-Host", "X-Original-Host", "X-Original-Url", "X-Original-Uri", "X-Rewrite-Url":
		// Some servers go by these instead of the request line.
		return false
	}
	// Ruby's servers read "_" as "-", which would get a header past every check here.
	return !strings.HasPrefix(name, "X-Forwarded-") && !strings.Contains(name, "_")
}

// hopByHop reports whether a header concerns one connection only (RFC 9110, 7.6.1).
// connection holds the values of the message's Connection header.
func hopByHop(name string, connection []string) bool {
	switch name {
	case "Connection", "Proxy-Connection", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
		"Proxy-Authorization", "Proxy-Authenticate":
		return true
	}
	for _, list := range connection {
		for listed := range strings.SplitSeq(list, ",") {
			if strings.EqualFold(strings.TrimSpace(listed), name) {
				return true
			}
		}
	}
	return false
}

// setFormat fills in a missing Accept or Content-Type. It chooses JSON, unless the client has shown that it means XML.
func setFormat(h http.Header, path string) {
	accept := h.Get("Accept")
	stated := accept + mediaType(h)
	statesOnlyXML := strings.Contains(stated, "xml") && !strings.Contains(stated, "json")
	format := "application/json"
	if statesOnlyXML || strings.HasSuffix(path, ".xml") {
		format = "application/xml"
	}
	if accept == "" || accept == "*/*" {
		h.Set("Accept", format)
	}
	if h.Get("Content-Type") == "" {
		h.Set("Content-Type", format)
	}
}

// mediaType returns the Content-Type in lower case, without its parameters.
func mediaType(h http.Header) string {
	name, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(name))
}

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
	a.setBody(out, req.body, state.queueTime > 0)

	began := time.Now()
	res, err := a.roundTrip(out)
	took := time.Since(began)
	state.harvestTime += took
	s.durationSeconds.Observe(took.Seconds())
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
}

// newAttempt starts the watchdog. end must be called, and releases the tier.
func newAttempt(ctx context.Context, tier *tier, timeout time.Duration) *attempt {
	a := &attempt{timeout: timeout, tier: tier}
	a.ctx, a.cancel = context.WithCancelCause(ctx)
	a.watchdog = time.AfterFunc(timeout, func() { a.cancel(errTimeout) })
	return a
}

// setBody gives out its body. queued means that the request has had to wait for a slot.
func (a *attempt) setBody(out *http.Request, body requestBody, queued bool) {
	head := body.head
	switch {
	case !body.replayable():
		whole := io.MultiReader(bytes.NewReader(head), body.rest)
		out.Body = io.NopCloser(&upload{attempt: a, body: whole, queued: queued})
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
	a.dialing.Store(a.tier.dials.acquire())
	a.guard.OnConnect = a.stopDialing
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
	if errors.Is(context.Cause(a.ctx), once.ErrBroken) {
		// Whatever broke that connection has probably broken the idle ones too.
		client := http.Client{Transport: a.tier.transport}
		client.CloseIdleConnections()
		return nil, errUnreachable.Because(once.ErrBroken)
	}
	return nil, a.explain(err)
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

// hangUpGrace is how long an upload that has queued holds back its end, to see whether its client has hung up.
const hangUpGrace = 50 * time.Millisecond

// An upload is a body that streams from the client to Harvest.
type upload struct {
	*attempt
	body io.Reader
	// queued means that the request has had to wait for a slot.
	queued bool
}

func (u *upload) Read(p []byte) (int, error) {
	// Time spent waiting for the client is not Harvest's silence.
	wasRunning := u.watchdog.Stop()
	if wasRunning {
		defer u.watchdog.Reset(u.timeout)
	}
	n, err := u.body.Read(p)
	switch {
	case err == nil:
	case !errors.Is(err, io.EOF):
		u.cancel(err)
	case u.queued:
		// A hang-up in the queue shows only once the body has been read. Without the body's end, Harvest cannot act on it.
		select {
		case <-u.ctx.Done():
			return 0, u.ctx.Err()
		case <-time.After(hangUpGrace):
		}
	}
	return n, err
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

// A tier is a transport to Harvest with a certain HTTP/2 stream window.
//
// A response moves at most one window per round trip, so a page needs a wide one.
// But a client that does not read costs a whole window of memory, and net/http
// sets the window for a connection, not for a request. Each tier therefore has
// its own connections, and only so many requests at a time get the wider ones.
type tier struct {
	window int
	// capacity is how many requests the tier takes. The last tier takes any number.
	capacity int64
	inUse    atomic.Int64

	transport http.RoundTripper
	dials     dialLimiter
}

// tiers are in order of preference.
type tiers []*tier

// newTiers returns tiers whose windows add up to 92 MiB for the 1,024 requests that a pod admits.
// If transport is nil, each gets connections of its own.
func newTiers(transport http.RoundTripper) tiers {
	all := tiers{
		// This window is twice the size of a full page in gzip.
		{window: 512 << 10, capacity: 96},
		{window: 128 << 10, capacity: 160},
		{window: 32 << 10},
	}
	for _, t := range all {
		if transport != nil {
			t.transport = transport
			continue
		}
		own := harvest.NewTransport()
		own.HTTP2.MaxReceiveBufferPerStream = t.window
		t.transport = own
		t.dials = make(dialLimiter, maxDialing)
	}
	return all
}

// acquire returns the widest tier that has room. The tier must be released.
func (all tiers) acquire() *tier {
	for _, t := range all[:len(all)-1] {
		inUse := t.inUse.Add(1)
		if inUse <= t.capacity {
			return t
		}
		t.release()
	}
	last := all[len(all)-1]
	last.inUse.Add(1)
	return last
}

func (t *tier) release() {
	t.inUse.Add(-1)
}

const (
	maxDialing = 16
	// maxDialWait bounds the wait for the dial limiter, since a connection can take long to fail.
	maxDialWait = time.Second
)

// A dialLimiter bounds how many requests look for a connection at a time. net/http opens a connection
// for each request that finds none free, though over HTTP/2 one would carry hundreds, so a burst would
// otherwise pay for a handshake for each request. A nil dialLimiter sets no limit.
type dialLimiter chan struct{}

// acquire reports whether the request has got a place, which it must then release. It goes on either way.
func (l dialLimiter) acquire() bool {
	if l == nil {
		return false
	}
	// The usual case needs no timer.
	select {
	case l <- struct{}{}:
		return true
	default:
	}
	select {
	case l <- struct{}{}:
		return true
	case <-time.After(maxDialWait):
		return false
	}
}

func (l dialLimiter) release() {
	<-l
}
