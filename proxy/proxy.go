// Package proxy is an HTTP handler that forwards requests to the Harvest API. It adds the access
// token of the user that each request names, and keeps that token out of the response.
//
// # Embedding the handler
//
// Call [New] with a [Config] that has at least Grants, Upstream and APIVersion, and serve the
// result on a loopback address. The handler does not authenticate its clients: whoever can reach it
// can act as any user that Config allows. The Store of package tokenstore implements [Grants] on
// Redis and refreshes tokens, but any source of tokens will do.
//
// A client sends its usual request with no credentials, and names the user in one of these ways:
//
//	GET /u/alice/v2/projects                                 the path starts with /u/NAME
//	GET /v2/projects  with  X-Harvest-User: alice            a header
//	GET /v2/projects  with  Authorization: Bearer user:alice a placeholder token
//
// Harvest's responses are passed on, with their links rewritten to lead back through the handler.
// The handler's own errors are JSON with an "error" code and a "message", and have a Proxy-Status header.
//
// # How a request is served
//
// A request is first admitted: parsed, and checked against the policy. It then goes down a chain
// of stages, each of which does one thing to the request or to its response. The last stage adds
// the token and masks it in the response, so no other stage handles a token in the clear.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"harvest-proxy/internal/base/collectors"
	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/metrics"
	"log/slog"
	"net/http"
	"net/url"
	"time"
)

// Grants supplies users' access tokens. Each token comes with the id of its grant's Harvest account,
// or with "" if that is not known.
//
// If an error has a method ErrorCode() string that returns one of the proxy's documented codes, such
// as "not_connected", the client gets that code and the error's text. Any other error is logged, and
// the client gets store_unavailable.
type Grants interface {
	// Token returns a token to send now.
	Token(ctx context.Context, user string) (token, account string, err error)
	// SettledToken is like Token, but for a request that cannot be sent again after a 401. It should
	// return the newest token that there is, and not one that is about to be replaced.
	SettledToken(ctx context.Context, user string) (token, account string, err error)
	// Renew is called when Harvest has rejected a token with a 401. It returns the rejected token
	// itself if there is no better one.
	Renew(ctx context.Context, user, rejected string) (token, account string, err error)
	// Account finds the account of a grant that has none stored.
	Account(ctx context.Context, user string) (string, error)
}

// A Pacer keeps requests within Harvest's rate limits. payer says whose limit applies: it is
// "account:ID", or "user:NAME" where the account is not known. report means that Harvest's limit for
// reports applies too.
//
// Its errors are treated as those of [Grants]. To refuse a request, return one whose code is "rate_limited".
type Pacer interface {
	// Wait returns once a request may be sent. It reports how long the request queued, which must be
	// zero if it did not. before is how long the same request has queued already.
	Wait(ctx context.Context, payer string, report bool, before time.Duration) (time.Duration, error)
	// Pause is called when Harvest has throttled a request and asked for a pause of d. It reports whether
	// Wait will observe that pause. If so, the request waits and is sent again, until Wait refuses it.
	Pause(payer string, report bool, d time.Duration) bool
}

// Editions lets several handlers tell each other of writes, so that none reuses a response from before a
// write. It keeps a generation for each scope: a value that changes with every write. A scope is an
// account's id, or "all" where accounts cannot be told apart.
type Editions interface {
	// Current returns the scope's generation, which every handler gets until End is called for the scope, and
	// none gets afterwards. It returns "" if that cannot be known.
	Current(scope string) string
	// End ends the scope's generation. It is called after a write.
	End(scope string)
}

// A Use is what one request has taken of a rate limit.
type Use struct {
	// Payer is whose limit it was, as a Pacer is told. Caller is the service that asked.
	Payer, Caller string
	// Report means that the limit for reports applied too.
	Report bool
	// Calls is how often the request was sent.
	Calls int
	// Waited is its time in the queue, and Refused means that it was denied a slot.
	Waited  time.Duration
	Refused bool
}

// Config is what the handler is made from.
type Config struct {
	// Grants is required.
	Grants Grants
	// Pacer may be nil, to send each request at once and pass throttling on. Identical
	// reads from one caller that wait for it become one call.
	Pacer Pacer
	// Caller names the service behind requests that have no X-Harvest-Caller. Empty means the host's name.
	Caller string
	// CountUse, if set, is called at the end of each request that has asked for a slot. It must not block.
	CountUse func(Use)
	// Upstream is the API's origin, such as https://api.harvestapp.com. It is required.
	Upstream *url.URL
	// Identity, if set, gets v2's requests for the list of accounts. Tokens go to no other origin than these two.
	Identity *url.URL
	// APIVersion is the version of Harvest's API: "v1" or "v2". It is required.
	APIVersion string
	// TokenInQuery sends the token and the account as parameters, not headers.
	TokenInQuery bool
	// UserAgent replaces the client's. Empty means "harvest-proxy".
	UserAgent string
	// DefaultUser serves requests that name no user. If empty, they are refused.
	DefaultUser string
	// AllowedHosts are the names accepted in Host besides localhost and IP addresses.
	AllowedHosts []string
	// AllowedUsers and AllowedPaths allow all if empty. A path allows those below it.
	AllowedUsers, AllowedPaths []string
	// ReadOnly refuses what could change something at Harvest.
	ReadOnly bool
	// Reuse says for how long a 200 may be reused, by paths that match as AllowedPaths do.
	// The longest path that matches counts. If it is empty, no response is reused.
	Reuse map[string]time.Duration
	// Editions may be nil, if only this handler's own writes are to end reuse.
	Editions Editions
	// UpstreamTimeout is how long Harvest may be silent. Zero means a minute.
	UpstreamTimeout time.Duration
	// Transport may be nil, for a connection pool of the handler's own.
	Transport http.RoundTripper
	// Metrics and Log may be nil, to report nothing.
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// New returns the handler. Serve it without a ServeMux, which would clean paths and redirect.
func New(cfg Config) (http.Handler, error) {
	return newHandler(cfg, defaultLimits)
}

func newHandler(cfg Config, limits limits) (http.Handler, error) {
	api, known := harvest.APIVersionNamed(cfg.APIVersion)
	if !known || cfg.Grants == nil || cfg.Upstream == nil {
		return nil, errors.New("proxy: Config needs Grants, Upstream and an APIVersion of v1 or v2")
	}
	cfg.Caller = cmp.Or(cfg.Caller, naming.HostCaller())
	if !naming.ValidCaller(cfg.Caller) {
		return nil, errors.New("proxy: Caller must be " + naming.CallerRule)
	}
	cfg.UserAgent = cmp.Or(cfg.UserAgent, "harvest-proxy")
	cfg.UpstreamTimeout = cmp.Or(cfg.UpstreamTimeout, time.Minute)
	cfg.Metrics = collectors.Complete(cfg.Metrics)
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	return &handler{
		recorder:  newRecorder(cfg, &api),
		admission: newAdmission(cfg, &api, limits),
		chain:     newChain(cfg, &api, limits),
		relay:     &relay{},
	}, nil
}

// A handler admits each request, passes it down the chain, relays the response, and records what happened.
type handler struct {
	recorder  *recorder
	admission *admission
	chain     stage
	relay     *relay
}

func (h *handler) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	rec := h.recorder.begin(w)
	// It is deferred because a response that breaks off ends the handler with a panic.
	defer rec.end()
	err := h.serve(w, in, rec)
	switch {
	case errors.Is(err, errShuttingDown):
		refuseForShutdown(w, in, rec)
	case err != nil:
		rec.fail(err)
	}
	rec.finished = true
}

func (h *handler) serve(w http.ResponseWriter, in *http.Request, rec *record) error {
	req := &rec.request
	defer h.admission.release(w, req)
	if err := h.admission.admit(w, in, req); err != nil {
		return err
	}
	resp, err := h.chain.serve(req, &rec.state)
	if err != nil {
		return err
	}
	defer resp.close()
	if req.audited() {
		rec.writeResult = writeResultOf(resp)
	}
	return h.relay.write(w, resp, rec.startResponse)
}

// A stage does one thing to a request or to its response, and calls the next stage for the rest.
type stage interface {
	// serve returns Harvest's response, whatever its status, or one of the proxy's own errors.
	serve(req *request, state *requestState) (*response, error)
}

// A requestState is what the stages learn about one request as it goes down the chain.
type requestState struct {
	// credentials are what it is sent with.
	credentials credentials
	// queueTime is how long it has waited for slots.
	queueTime time.Duration
	// harvestTime is how long it has waited for Harvest's response headers.
	harvestTime time.Duration
	// calls is how often it has been sent to Harvest.
	calls int
	// refused means that its last wait for a slot failed, other than by a hang-up.
	refused bool
	// pausedUntil is when the last pause that Harvest asked it for ends.
	pausedUntil time.Time
	// call is set if it is the leader of a call that identical requests can join.
	call *call
	// merged means that it got the response to another request's call.
	merged bool
	// reuse is set if its path is one whose responses may be reused.
	reuse *reuseCriteria
	// cacheStatus is what the reuse stage did, in the words of the Cache-Status header.
	cacheStatus string
}

// newChain builds the stages from the inside out, so a request passes them from the last line to the first.
func newChain(cfg Config, api *harvest.APIVersion, limits limits) stage {
	source := credentialSource{grants: stoppableGrants{grants: cfg.Grants}, needsAccount: api.NeedsAccount()}
	outbound := newOutbound(cfg, api)
	generations := &generations{shared: cfg.Editions, perAccount: api.NeedsAccount()}
	mergedTotal := cfg.Metrics.CallsSaved.WithLabelValues("merged")
	reusedTotal := cfg.Metrics.CallsSaved.WithLabelValues("reused")

	var chain stage = &tokenStage{outbound: outbound, sender: newSender(cfg, limits)}
	chain = &throttlingStage{next: chain, throttleStatus: api.ThrottleStatus, throttledTotal: cfg.Metrics.UpstreamThrottled}
	chain = &markSentStage{next: chain}
	if cfg.Pacer != nil {
		pacer := stoppablePacer{Pacer: cfg.Pacer}
		chain = &rateLimitStage{next: chain, pacer: pacer, source: source, waitSeconds: cfg.Metrics.RateLimitWait}
	}
	chain = &retryStage{next: chain, source: source}
	// Without a queue or reuse, requests would hardly ever find a call that they could join.
	if cfg.Pacer != nil || len(cfg.Reuse) > 0 {
		chain = &mergeStage{
			next:        chain,
			outbound:    outbound,
			calls:       newCallTable(),
			buffers:     newResponseBuffers(limits),
			mergedTotal: mergedTotal,
		}
	}
	chain = &invalidateStage{next: chain, generations: generations}
	if len(cfg.Reuse) > 0 {
		chain = &reuseStage{
			next:        chain,
			policy:      newReusePolicy(cfg.Reuse, api),
			outbound:    outbound,
			source:      source,
			generations: generations,
			cache:       newResponseCache(limits.cache),
			reusedTotal: reusedTotal,
		}
	}
	chain = &linkStage{next: chain, api: api, upstreamHost: cfg.Upstream.Host}
	return &placeholderStage{next: chain, source: source, tokenLife: api.TokenLife}
}

// limits bound what one handler takes on. They are a struct so that tests can shrink them.
type limits struct {
	// requests is how many requests may be in flight or waiting.
	requests int64

	// These are budgets in bytes, over all requests.
	requestBuffers  int64 // for request bodies that are buffered so that they can be sent again
	sendBuffers     int64 // for what net/http buffers while it sends request bodies
	responseBuffers int64 // for responses that are merged or reused
	cache           int64 // the part of responseBuffers that can wait to be reused

	// largestResponse is the most that is buffered of one response, in bytes as Harvest sends them.
	largestResponse int64

	// A client may take bodySilence over any one piece of its body, and bodyTime over all of it.
	bodySilence time.Duration
	bodyTime    time.Duration
}

var defaultLimits = limits{
	requests:        1024,
	requestBuffers:  32 << 20,
	sendBuffers:     64 << 20,
	responseBuffers: 20 << 20,
	cache:           12 << 20,
	largestResponse: 8 << 20,
	bodySilence:     15 * time.Second,
	bodyTime:        2 * time.Minute,
}
