package proxy

import (
	"cmp"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/metrics"
)

const (
	// maxSlotAge is how late a slot may be used. Any later, Harvest could count the
	// request together with the one that gets the slot next.
	maxSlotAge = 250 * time.Millisecond
	// assumedPause is for a 429 that does not say how long to wait.
	assumedPause = 5 * time.Second

	callerHeader = naming.CallerHeader
	// callerIdle is how long a caller must be quiet before another can take its place.
	callerIdle = 15 * time.Minute
)

var errBadCaller = problem.New(problem.BadRequest, "X-Harvest-Caller must be one name of "+naming.CallerRule+".")

// rateLimitStage holds each attempt until it has a slot, and pauses the account when Harvest throttles it.
type rateLimitStage struct {
	next        stage
	pacer       Pacer
	source      credentialSource
	waitSeconds prometheus.Histogram
}

func (s *rateLimitStage) serve(req *request, state *requestState) (*response, error) {
	if req.identity {
		return s.next.serve(req, state)
	}
	if err := s.awaitSlot(req, state); err != nil {
		return nil, err
	}
	resp, err := s.next.serve(req, state)
	if err != nil {
		return nil, err
	}
	if resp.throttledFor > 0 {
		state.pausedUntil = time.Now().Add(resp.throttledFor)
		resp.paused = s.pacer.Pause(payer(req, state.credentials), req.report, resp.throttledFor)
	}
	return resp, nil
}

// awaitSlot returns once the request has both a fresh slot and current credentials.
func (s *rateLimitStage) awaitSlot(req *request, state *requestState) error {
	ctx := naming.WithCaller(req.ctx, req.caller.name)
	for {
		waited, err := s.pacer.Wait(ctx, payer(req, state.credentials), req.report, state.queueTime)
		state.queueTime += waited
		state.refused = err != nil && req.ctx.Err() == nil
		s.waitSeconds.Observe(waited.Seconds())
		if err != nil {
			return notBefore(state.pausedUntil, err)
		}
		if waited == 0 {
			return nil
		}

		// The grant may have been refreshed or deleted while the request waited.
		gotSlotAt := time.Now()
		state.credentials, err = s.source.get(req, state.credentials)
		if err != nil {
			return err
		}
		if time.Since(gotSlotAt) < maxSlotAge {
			return nil
		}
	}
}

// notBefore makes a pacer's refusal tell the client not to try again before t. A Pacer
// from another module has no way to say how long a pause of Harvest's still lasts.
func notBefore(t time.Time, err error) error {
	if !problem.Is(err, problem.RateLimited) {
		return err
	}
	refusal := *problem.From(err, errGrantsFailed)
	refusal.RetryAfter = max(refusal.RetryAfter, time.Until(t))
	return &refusal
}

// payer names whose rate limit the request counts against.
func payer(req *request, creds credentials) string {
	if account := req.accountWith(creds); account != "" {
		return "account:" + account
	}
	return "user:" + req.user
}

// throttlingStage recognises the responses in which Harvest says that its rate limit was passed.
type throttlingStage struct {
	next stage
	// throttleStatus is the API version's own status for that. Unlike a 429, it counts only with a Retry-After.
	throttleStatus int
	throttledTotal prometheus.Counter
}

func (s *throttlingStage) serve(req *request, state *requestState) (*response, error) {
	resp, err := s.next.serve(req, state)
	if err != nil {
		return nil, err
	}
	switch resp.StatusCode {
	case http.StatusTooManyRequests:
		resp.throttledFor = cmp.Or(harvest.RetryAfter(resp.Header), assumedPause)
		// Some clients try again at once unless Retry-After is a whole number of seconds.
		if _, err := strconv.ParseUint(resp.Header.Get("Retry-After"), 10, 31); err != nil {
			roundedUp := resp.throttledFor + time.Second - 1
			resp.Header.Set("Retry-After", wholeSeconds(roundedUp))
		}
	case s.throttleStatus:
		resp.throttledFor = harvest.RetryAfter(resp.Header)
	}
	if resp.throttledFor > 0 {
		s.throttledTotal.Inc()
	}
	return resp, nil
}

// A knownCaller is a service that has a share of the rate limit, and metrics, of its own.
type knownCaller struct {
	name          string
	callsTotal    prometheus.Counter
	waitedSeconds prometheus.Counter
	refusalsTotal prometheus.Counter
	// lastSeen is guarded by the registry's lock.
	lastSeen time.Time
}

// A callerRegistry holds the callers that a pod tells apart. Those beyond naming.MaxCallers count
// as one, so that clients cannot make the metrics grow without bound.
type callerRegistry struct {
	metrics *metrics.Metrics
	// defaultCaller is the caller of a request that names none.
	defaultCaller *knownCaller

	mu     sync.Mutex
	byName map[string]*knownCaller
}

func newCallerRegistry(defaultName string, m *metrics.Metrics) *callerRegistry {
	r := &callerRegistry{metrics: m, byName: map[string]*knownCaller{}}
	r.defaultCaller = r.add(defaultName)
	return r
}

// identify returns the caller that the values of a request's callerHeader name.
func (r *callerRegistry) identify(names []string) (*knownCaller, error) {
	unnamed := len(names) == 0 || (len(names) == 1 && names[0] == "")
	if unnamed {
		return r.defaultCaller, nil
	}
	for _, name := range names {
		if name != names[0] || !naming.ValidCaller(name) {
			return nil, errBadCaller
		}
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	name := names[0]
	if r.byName[name] == nil {
		r.evictIdle()
		if r.full() {
			name = naming.OtherCaller
		}
	}
	caller := r.byName[name]
	if caller == nil {
		caller = r.add(name)
	}
	caller.lastSeen = time.Now()
	return caller, nil
}

func (r *callerRegistry) full() bool {
	return len(r.byName) >= naming.MaxCallers
}

func (r *callerRegistry) add(name string) *knownCaller {
	caller := &knownCaller{
		name:          name,
		callsTotal:    r.metrics.CallerCalls.WithLabelValues(name),
		waitedSeconds: r.metrics.CallerWait.WithLabelValues(name),
		refusalsTotal: r.metrics.CallerRefusals.WithLabelValues(name),
	}
	r.byName[name] = caller
	return caller
}

// evictIdle forgets idle callers, and their metrics, until there is room for one more.
func (r *callerRegistry) evictIdle() {
	for name, caller := range r.byName {
		if !r.full() {
			return
		}
		if caller != r.defaultCaller && time.Since(caller.lastSeen) > callerIdle {
			delete(r.byName, name)
			r.metrics.CallerCalls.DeleteLabelValues(name)
			r.metrics.CallerWait.DeleteLabelValues(name)
			r.metrics.CallerRefusals.DeleteLabelValues(name)
		}
	}
}
