// Package proxy is the HTTP handler that forwards a caller's request to Harvest
// with the named user's access token, and keeps that token out of the answer.
package proxy

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"time"

	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/collectors"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/metrics"
)

// Grants supplies users' access tokens, each with its grant's account id or "".
// An error with a method ErrorCode() string that returns one of the proxy's
// documented codes is shown to the caller; any other is store_unavailable.
type Grants interface {
	// Token returns a token to send now.
	Token(ctx context.Context, user string) (token, account string, err error)
	// SettledToken is Token for a request that cannot be sent twice.
	SettledToken(ctx context.Context, user string) (token, account string, err error)
	// Renew follows a 401. It returns rejected itself if there is no better token.
	Renew(ctx context.Context, user, rejected string) (token, account string, err error)
	// Account finds the account of a grant that has none stored.
	Account(ctx context.Context, user string) (string, error)
}

// A Pacer keeps requests within Harvest's rate limits. payer is "account:ID", or
// "user:NAME" where the account is not known. Its errors are treated as those of Grants.
type Pacer interface {
	// Wait returns once a request may be sent, with how long it queued, which is
	// zero if it did not. before is how long it queued for earlier sendings.
	Wait(ctx context.Context, payer string, report bool, before time.Duration) (time.Duration, error)
	// Pause follows Harvest's throttling. It reports whether Wait will keep to it.
	Pause(payer string, report bool, d time.Duration) bool
}

// Editions lets pods tell each other of writes, so that none reuses an answer from
// before one. A scope is an account's id, or "all" where accounts cannot be told apart.
type Editions interface {
	// Current returns a value that every pod gets until End is called for the
	// scope, and none gets afterwards. It returns "" if that cannot be known.
	Current(scope string) string
	// End follows a write.
	End(scope string)
}

// A Use is what one request has taken of a rate limit.
type Use struct {
	// Payer is as a Pacer knows it, and Caller is the service that asked.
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
	// reads that wait for it become one call.
	Pacer Pacer
	// Caller names the service behind requests that have no X-Harvest-Caller. Empty means the host's name.
	Caller string
	// CountUse, if set, is called at the end of each request that has asked for a slot. It must not block.
	CountUse func(Use)
	// Upstream is the API's origin. It is required.
	Upstream *url.URL
	// Identity, if set, gets v2's requests for the list of accounts. Tokens go to no other origin than these two.
	Identity *url.URL
	// APIVersion names the dialect: "v1" or "v2".
	APIVersion string
	// TokenInQuery sends the token and the account as parameters, not headers.
	TokenInQuery bool
	// UserAgent replaces the caller's. Empty means "harvest-proxy".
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
	// The longest path that matches counts. If it is empty, no answer is reused.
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

// New returns the handler. Serve it without a ServeMux, which would clean paths
// and redirect.
func New(cfg Config) (http.Handler, error) { return newHandler(cfg, defaultLimits) }

func newHandler(cfg Config, limits limits) (http.Handler, error) {
	dialect, known := harvest.DialectNamed(cfg.APIVersion)
	if !known || cfg.Grants == nil || cfg.Upstream == nil {
		return nil, errors.New("proxy: Config needs Grants, Upstream and an APIVersion of v1 or v2")
	}
	cfg.UserAgent = cmp.Or(cfg.UserAgent, "harvest-proxy")
	cfg.UpstreamTimeout = cmp.Or(cfg.UpstreamTimeout, time.Minute)
	if cfg.Caller = cmp.Or(cfg.Caller, caller.Host()); !caller.Valid(cfg.Caller) {
		return nil, errors.New("proxy: Caller must be " + caller.Rule)
	}
	cfg.Metrics = collectors.Complete(cfg.Metrics)
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	return &handler{recorder: newRecorder(cfg, &dialect), intake: newIntake(cfg, &dialect, limits), chain: newChain(cfg, &dialect, limits)}, nil
}
