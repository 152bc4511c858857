package proxy

import (
	"context"
	"crypto/sha256"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/traffic/inbound"
)

// errNotBuffered tells the waiters that the response was too large, or that there was no memory
// left for it, so each must make a call of its own. No client sees it.
var errNotBuffered = errors.New("the response could not be buffered")

// mergeStage makes one call to Harvest for identical reads from one caller.
//
// The first request starts a call and is its leader: it goes down the rest of the chain, where it
// may queue for a slot. Identical requests that arrive meanwhile are waiters. The leader reads
// Harvest's response into memory, and each request then gets its own copy. If nobody has joined and
// the response cannot be reused, it streams as usual.
//
// Merging keeps three promises:
//
//   - A request never gets a response that was asked for before it arrived, unless reuse would allow that too.
//   - The call goes on while any of its requests has a client, even if the leader's has hung up.
//   - A request is refused a slot only for its own wait. If the leader is refused, a waiter becomes the leader.
//
// Requests from different callers are not merged, since each caller queues for its own share of the rate limit.
type mergeStage struct {
	next        stage
	outbound    *outbound
	calls       *callTable
	buffers     responseBuffers
	mergedTotal prometheus.Counter
}

func (s *mergeStage) serve(req *request, state *requestState) (*response, error) {
	if !req.shareable() {
		return s.next.serve(req, state)
	}
	key := callKey{caller: req.caller.name, fingerprint: s.outbound.fingerprint(req)}
	c, role := s.calls.join(req.ctx, key, state.reuse)
	if role == leader {
		return s.lead(c, req, state)
	}
	return s.wait(c, role, req, state)
}

// lead makes the call. The leader leaves the call when its client hangs up or when its response
// is closed, whichever comes first.
func (s *mergeStage) lead(c *call, req *request, state *requestState) (*response, error) {
	stopWatching := context.AfterFunc(req.ctx, c.leave)
	leave := func() {
		// If it is too late to stop watching, the hang-up has already called c.leave.
		if stopWatching() {
			c.leave()
		}
	}
	resp, err := s.fetch(c, req, state)
	if err != nil {
		leave()
		return nil, err
	}
	resp.onClose = leave
	return resp, nil
}

// fetch passes the leader's request down the chain, and gives the outcome to the waiters.
func (s *mergeStage) fetch(c *call, req *request, state *requestState) (*response, error) {
	// It is deferred so that even a panic further down leaves no waiter without a leader.
	defer c.stepDown(state)

	shared := *req
	shared.ctx = c.ctx
	state.call = c
	resp, err := s.next.serve(&shared, state)
	if state.refused {
		// The leader has run out of time. The waiters came later and may have some left, so the call is not finished.
		return resp, err
	}
	if err != nil {
		c.finish(state, nil, err)
		return nil, err
	}
	cacheable := state.reuse != nil && resp.StatusCode == http.StatusOK
	if !cacheable {
		hadWaiters := c.stopAdmitting()
		if !hadWaiters {
			return resp, nil
		}
	}
	return s.share(c, req, state, resp)
}

// share reads resp into memory for the waiters and the cache. It returns the leader's own response.
func (s *mergeStage) share(c *call, req *request, state *requestState, resp *response) (*response, error) {
	buffered, err := s.buffers.read(resp, c.sentAt)
	// The call holds the first reference, and releases it when its last request has left. That may have
	// happened already, so the release is arranged only on return, once the leader has a reference of its own.
	defer func() { context.AfterFunc(c.ctx, buffered.release) }()

	switch {
	case err != nil:
		resp.close()
		c.finish(state, nil, err)
		return nil, err
	case !buffered.complete:
		c.finish(state, nil, errNotBuffered)
		buffered.prependTo(resp)
		return resp, nil
	}
	resp.close()
	c.finish(state, buffered, nil)
	return buffered.newResponse(req), nil
}

// wait blocks until the call has an outcome, or needs a new leader, or the client hangs up.
func (s *mergeStage) wait(c *call, role role, req *request, state *requestState) (*response, error) {
	joinedAt := time.Now()
	select {
	case <-req.ctx.Done():
		c.leave()
		return nil, req.ctx.Err()
	case <-c.leaderWanted:
		state.inherit(&c.leaderState, time.Since(joinedAt))
		return s.lead(c, req, state)
	case <-c.done:
		state.inherit(&c.leaderState, time.Since(joinedAt))
	}

	gotOK := c.err == nil && c.response.head.StatusCode == http.StatusOK
	switch {
	case errors.Is(c.err, errNotBuffered):
		c.leave()
		return s.next.serve(req, state)
	case role == lateWaiter && !gotOK:
		// Only a 200 may be older than the request. It starts again, and this time accepts nothing older.
		c.leave()
		state.reuse = &reuseCriteria{version: state.reuse.version, maxAge: 0}
		return s.serve(req, state)
	case c.err != nil:
		c.leave()
		return nil, c.err
	}
	resp := c.response.newResponse(req)
	c.leave()
	state.merged = true
	s.mergedTotal.Inc()
	return resp, nil
}

// inherit copies what a leader has learned to a request that has waited for it. The request
// is charged with no more of the leader's time than it has waited.
func (s *requestState) inherit(leader *requestState, waited time.Duration) {
	s.credentials = leader.credentials
	s.pausedUntil = leader.pausedUntil
	s.harvestTime = min(waited, leader.harvestTime)
	s.queueTime = max(s.queueTime, min(waited-s.harvestTime, leader.queueTime))
}

// A role is the part that a request has in a call.
type role int

const (
	leader role = iota
	// A waiter joined before the call was sent, so any outcome of the call holds for it.
	waiter
	// A lateWaiter joined after the call was sent, because it could reuse the response.
	lateWaiter
)

// A callKey is the same for requests that can be merged.
type callKey struct {
	caller      string
	fingerprint fingerprint
}

// A callTable holds the calls that requests may still join.
type callTable struct {
	mu    sync.Mutex
	calls map[callKey]*call
}

func newCallTable() *callTable {
	return &callTable{calls: map[callKey]*call{}}
}

// join adds a request to the call with that key, or starts one. reuse is nil unless the request may
// be given an earlier response. The request must leave the call exactly once.
func (t *callTable) join(ctx context.Context, key callKey, reuse *reuseCriteria) (*call, role) {
	t.mu.Lock()
	defer t.mu.Unlock()

	if c := t.calls[key]; c != nil {
		sent := !c.sentAt.IsZero()
		if !sent || reuse.accepts(c.version, c.sentAt) {
			c.members++
			c.hadWaiters = true
			if sent {
				return c, lateWaiter
			}
			return c, waiter
		}
	}

	// A call that it replaces in the table goes on for its own members.
	c := &call{table: t, key: key, members: 1, done: make(chan struct{}), leaderWanted: make(chan struct{}, 1)}
	c.ctx, c.cancel = context.WithCancel(context.WithoutCancel(ctx))
	t.calls[key] = c
	return c, leader
}

// removeLocked takes c out of the table, unless a newer call has replaced it. t.mu must be held.
func (t *callTable) removeLocked(c *call) {
	if t.calls[c.key] == c {
		delete(t.calls, c.key)
	}
}

// A call is one read from Harvest, and the requests that share it.
type call struct {
	table *callTable
	key   callKey
	// ctx is what the leader works under. It ends when the last member leaves.
	ctx    context.Context
	cancel context.CancelFunc

	// These are guarded by the table's lock. Only the leader writes sentAt and version.
	members    int // the requests that have joined and not yet left, the leader included
	hadWaiters bool
	sentAt     time.Time // zero until the call is sent
	version    dataVersion

	// leaderWanted gets a value when the leader steps down. The waiter that receives it is the new leader.
	leaderWanted chan struct{}
	// done is closed when the call has its outcome, which is either response or err.
	done     chan struct{}
	response *bufferedResponse
	err      error
	// leaderState is the leader's state. It is set before either channel is signalled.
	leaderState requestState
}

// markSent notes that the leader is about to send the call. From then on only a late waiter can join.
// If the call is sent again, the first time still counts.
func (c *call) markSent(reuse *reuseCriteria) {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	if !c.sentAt.IsZero() {
		return
	}
	c.sentAt = time.Now()
	if reuse != nil {
		c.version = reuse.version
	}
}

// stopAdmitting lets no more requests join. It reports whether any waiter ever has.
func (c *call) stopAdmitting() (hadWaiters bool) {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	c.table.removeLocked(c)
	return c.hadWaiters
}

// finish gives the waiters the call's outcome. Only the leader calls it, and at most once.
func (c *call) finish(leader *requestState, response *bufferedResponse, err error) {
	c.stopAdmitting()
	c.leaderState = *leader
	c.response = response
	c.err = err
	close(c.done)
}

// stepDown ends a leader's work. If the call is not finished and has waiters, one of them takes over.
// Go wakes the receivers of a channel in order, so that is the one that has waited longest.
func (c *call) stepDown(leader *requestState) {
	select {
	case <-c.done:
	default:
		c.leaderState = *leader
		// This never blocks: the channel is empty for as long as the call has a leader.
		c.leaderWanted <- struct{}{}
	}
}

// leave removes one request from the call. The last one to leave ends the call.
func (c *call) leave() {
	c.table.mu.Lock()
	defer c.table.mu.Unlock()
	c.members--
	if c.members == 0 {
		c.table.removeLocked(c)
		c.cancel()
	}
}

// markSentStage is the point in the chain at which a request has its slot and is about to be sent.
type markSentStage struct{ next stage }

func (s *markSentStage) serve(req *request, state *requestState) (*response, error) {
	// A wait may have ended well although the server stopped sending, or the client hung up, during it.
	if stoppedSending(req.ctx) {
		return nil, errShuttingDown
	}
	if err := req.ctx.Err(); err != nil {
		return nil, err
	}
	if state.call != nil {
		state.call.markSent(state.reuse)
	}
	state.calls++
	return s.next.serve(req, state)
}

// shareable reports whether the response to req could also serve another request.
func (req *request) shareable() bool {
	return req.method == http.MethodGet && !req.writes && req.header["Range"] == nil
}

// A fingerprint is the same for reads that must get the same response from Harvest.
type fingerprint [sha256.Size]byte

// fingerprint hashes the user, the account, the URL, and those headers that could change the response.
func (o *outbound) fingerprint(req *request) fingerprint {
	connection := req.header["Connection"]
	names := make([]string, 0, 16)
	for name := range req.header {
		if affectsResponse(name) && o.forwards(name) && !inbound.HopByHop(name, connection) {
			names = append(names, name)
		}
	}
	slices.Sort(names)

	// Line breaks separate the parts, since no part of a request's head can hold one.
	text := make([]byte, 0, 512)
	text = strconv.AppendBool(text, req.forceQuery)
	for _, part := range [...]string{req.user, req.account, req.path, req.query} {
		text = append(text, '\n')
		text = append(text, part...)
	}
	for _, name := range names {
		for _, value := range req.header[name] {
			text = append(text, '\n')
			text = append(text, name...)
			text = append(text, ':')
			text = append(text, value...)
		}
	}
	return sha256.Sum256(text)
}

// affectsResponse reports whether a header could change Harvest's response. An unknown header could.
func affectsResponse(name string) bool {
	switch name {
	case "User-Agent", "Accept-Encoding", "Content-Length", "Cache-Control", "Pragma":
		// The proxy replaces these, or obeys them itself.
		return false
	case "Traceparent", "Tracestate", "Baggage", "B3", "Request-Id", "X-Request-Id", "X-Correlation-Id",
		"X-Amzn-Trace-Id", "X-Cloud-Trace-Context", "Sentry-Trace", "Uber-Trace-Id", "Newrelic":
		// These are for tracing, and differ for each request.
		return false
	}
	tracing := strings.HasPrefix(name, "X-B3-") || strings.HasPrefix(name, "X-Datadog-") || strings.HasPrefix(name, "X-Envoy-")
	return !tracing
}
