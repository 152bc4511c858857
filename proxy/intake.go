package proxy

import (
	"errors"
	"net/http"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/direct"
	"harvest-proxy/internal/harvest"
)

// An intake turns what a caller has sent into a request, or refuses it. A
// refused request reaches neither Redis nor Harvest.
type intake struct {
	guard  guard
	roster *roster
	parser parser
	policy policy
	bodies bodies

	maxInFlight int64
	inFlight    atomic.Int64
}

func newIntake(cfg Config, dialect *harvest.Dialect, limits limits) *intake {
	return &intake{
		guard: guard{cfg.AllowedHosts}, roster: newRoster(cfg.Caller, cfg.Metrics), parser: parser{dialect, cfg.DefaultUser, cfg.Identity != nil && dialect.NeedsAccount()},
		policy: newPolicy(cfg, dialect), bodies: newBodies(limits), maxInFlight: limits.requests,
	}
}

// take fills in r, as far as it gets. Whatever it returns, release must follow.
func (k *intake) take(w http.ResponseWriter, in *http.Request, r *request) (err error) {
	*r = request{ctx: in.Context(), method: in.Method, host: in.Host, header: in.Header, direct: direct.Of(in.Context()), body: requestBody{length: in.ContentLength}}
	// Set before any refusal, so that the log can say what was refused.
	if r.path = in.URL.RawPath; r.path == "" {
		r.path = in.URL.EscapedPath()
	}
	if k.inFlight.Add(1) > k.maxInFlight {
		return errTooMany
	}
	if err := k.guard.check(in, r.direct != nil); err != nil {
		return err
	}
	if r.caller, err = k.roster.identify(in.Header[callerHeader]); err != nil {
		return err
	}
	refreshing, bodyFirst := "", mayRefresh(in)
	if bodyFirst {
		// Such a request names its user in its body.
		if err := k.bodies.read(w, in.Body, &r.body); err != nil {
			return err
		}
		refreshing = refreshToken(in, r.body.head)
	}
	if err := k.parser.parse(in, r, refreshing); errors.Is(err, errUserRequired) && r.words.hasAll("oauth2") {
		// To name a user would not help.
		return errOAuthPath
	} else if err != nil {
		return err
	}
	if err := k.policy.check(r); err != nil || bodyFirst {
		return err
	}
	return k.bodies.read(w, in.Body, &r.body)
}

func (k *intake) release(w http.ResponseWriter, r *request) {
	k.inFlight.Add(-1)
	if r.body.unread() {
		// net/http reads some more of it before it closes the connection.
		_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
	}
	k.bodies.release(r.body)
}
