package gateway

import (
	"encoding/json"
	"errors"
	"log/slog"
	"net/http"
	"net/netip"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/inbound"
	"harvest-proxy/internal/traffic/tunnel"
	"harvest-proxy/internal/traffic/workload"
	"harvest-proxy/metrics"
)

var (
	errUnauthenticated = problem.New(problem.Unauthenticated,
		"The request has no ServiceAccount token that Kubernetes accepts. The token must have the audience "+Audience+
			", must not have expired, and must be of a pod that still exists.")
	errNotReviewed = problem.New(problem.Overloaded,
		"The gateway could not check this pod's token with Kubernetes' API, so Harvest has not got the request. Try again shortly.")
	errTooManyFailures = problem.New(problem.Overloaded,
		"Too many tokens from this address have failed their review, so the gateway has not checked this one. Try again shortly.")
	errBadHost = problem.New(problem.BadRequest, HostHeader+" must be a host, with or without a port.")
)

// hostCharacters are those of a name, an IP address and a port.
const hostCharacters = "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_.-:%[]"

// Config is what a gateway is made from. Every field is required.
type Config struct {
	// Proxy gets each request whose token is good.
	Proxy  http.Handler
	Review Reviewer
	// Rules returns those that are in force.
	Rules   func() workload.Rules
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

type handler struct {
	Config
	authenticator *authenticator
}

// New returns the gateway's handler.
func New(cfg Config) http.Handler {
	return &handler{Config: cfg, authenticator: newAuthenticator(cfg.Review, cfg.Log)}
}

func (h *handler) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	began := time.Now()
	caller, refusal := h.identify(r)
	if refusal != nil {
		h.refuse(w, r, refusal)
		return
	}
	if r.Method == http.MethodGet && r.URL.Path == IdentityPath {
		w.Header().Set("Content-Type", "application/json")
		// This fails only if the client has gone.
		_ = json.NewEncoder(w).Encode(caller)
		return
	}
	forProxy, refusal := asClientSentIt(r, caller)
	if refusal != nil {
		h.refuse(w, r, refusal)
		return
	}
	h.Proxy.ServeHTTP(w, inbound.AfterWait(forProxy, began))
}

// identify works out who is calling, and takes the token out of the request.
func (h *handler) identify(r *http.Request) (*workload.Workload, *problem.Error) {
	scheme, token, _ := strings.Cut(r.Header.Get("Authorization"), " ")
	r.Header.Del("Authorization")
	token = strings.TrimSpace(token)
	if !strings.EqualFold(scheme, "Bearer") || token == "" {
		return nil, errUnauthenticated
	}
	// Peers that have no address share the zero one.
	peer, _ := netip.ParseAddrPort(r.RemoteAddr)
	rules := h.Rules()
	identity, err := h.authenticator.authenticate(secret.New(token), peer.Addr(), rules)
	if errors.Is(err, ErrRejected) {
		return nil, errUnauthenticated
	}
	if errors.Is(err, errOverBudget) {
		return nil, errTooManyFailures
	}
	if err != nil {
		return nil, errNotReviewed.Because(err)
	}
	return &workload.Workload{
		ServiceAccount: identity.ServiceAccount,
		Pod:            identity.Pod,
		Rules:          rules.For(identity.ServiceAccount),
		DefaultUser:    r.Header.Get(DefaultUserHeader),
	}, nil
}

// asClientSentIt returns the request as the sidecar got it, but with the proven caller in place of any that it claims.
func asClientSentIt(r *http.Request, caller *workload.Workload) (*http.Request, *problem.Error) {
	ctx := workload.NewContext(r.Context(), caller)
	if target := r.Header.Get(TunnelHeader); target != "" {
		ctx = tunnel.WithTarget(ctx, &tunnel.Target{Identity: target == TunnelToIdentity})
	}
	sent := r.WithContext(ctx)
	if host := r.Header.Get(HostHeader); host != "" {
		if strings.Trim(host, hostCharacters) != "" {
			return nil, errBadHost
		}
		sent.Host = host
	}
	for _, name := range []string{DefaultUserHeader, HostHeader, TunnelHeader} {
		sent.Header.Del(name)
	}
	sent.Header.Set(naming.CallerHeader, caller.Caller())
	return sent, nil
}

// refuse responds to a request that the proxy never sees, and counts and logs it as the proxy would.
func (h *handler) refuse(w http.ResponseWriter, r *http.Request, refusal *problem.Error) {
	// A client that has proven nothing may not hold one of the port's connections, by idling or by sending slowly.
	w.Header().Set("Connection", "close")
	_ = http.NewResponseController(w).SetReadDeadline(time.Now().Add(time.Second))
	refusal.Write(w)

	status := refusal.Code.Status()
	h.Metrics.Requests.WithLabelValues(strconv.Itoa(status)).Inc()
	h.Metrics.Errors.WithLabelValues(string(refusal.Code)).Inc()
	h.Log.Warn("request failed", "peer", r.RemoteAddr, "status", status, "error", string(refusal.Code), "cause", refusal.Error())
}
