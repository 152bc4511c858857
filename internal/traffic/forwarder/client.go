package forwarder

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"net/http"
	"net/url"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/base/once"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/base/shutdown"
)

const (
	// connectTimeout bounds one attempt to connect, with its TLS handshake.
	connectTimeout = 3 * time.Second
	// retryTime is how long a request tries to get a connection, and retryPause is the time between its attempts.
	retryTime  = 5 * time.Second
	retryPause = 100 * time.Millisecond
	// idleTimeout is well within the gateway's drain delay, during which it closes each connection after its response.
	// So a gateway that stops has no idle connection left, which could break just as a request is being sent.
	idleTimeout = 4 * time.Second
)

var (
	errUnreachable = problem.New(problem.UpstreamUnreachable,
		"The gateway could not be reached, so the request was not sent. "+
			"Check PROXY_GATEWAY_URL, that the gateway's pods are ready, and that the network policies let this pod reach them.")
	errUntrusted = problem.New(problem.UpstreamUnreachable,
		"The gateway's certificate is not trusted, so the request was not sent. "+
			"Put its CA in PROXY_GATEWAY_CA_FILE, and check that it is current and names the host in PROXY_GATEWAY_URL.")
	errNoTLS = problem.New(problem.UpstreamUnreachable,
		"The gateway does not serve TLS, so the request was not sent. "+
			"Give it PROXY_GATEWAY_CERT_FILE, or start PROXY_GATEWAY_URL with http://.")
	errWantsTLS = problem.New(problem.UpstreamUnreachable,
		"The gateway serves TLS, and has refused the request. "+
			"Start PROXY_GATEWAY_URL with https://. If the sidecar was injected, replace the pod.")
	errBroken = problem.New(problem.UpstreamUnreachable,
		"The connection to the gateway broke before its response. Try again, after checking whether a write took effect.")
	errShuttingDown = problem.New(problem.Overloaded,
		"The sidecar is shutting down, and has not sent the request to the gateway. Send it again from another pod.")
)

// ClientConfig says where the gateway is, and how each side knows the other.
type ClientConfig struct {
	// URL is the gateway's scheme and host.
	URL *url.URL
	// Token is called for each request.
	Token func() secret.Value
	// Roots is called for each TLS connection. It returns nil for the system's CAs.
	Roots func() *x509.CertPool
	// FirstRetryTime is how long a request tries to connect until the gateway has been reached once, if that is
	// longer than usual.
	FirstRetryTime time.Duration
}

// A Client sends requests to the gateway, each at most once. It is safe for concurrent use.
type Client struct {
	ClientConfig
	transport *http.Transport
	// reached means that there has been a connection.
	reached atomic.Bool
}

// NewClient returns a Client that speaks HTTP/1.1, and ignores HTTPS_PROXY and HTTP_PROXY. It makes no network call.
func NewClient(cfg ClientConfig) *Client {
	dialer := &net.Dialer{Timeout: connectTimeout}
	dialTLS := func(ctx context.Context, network, address string) (net.Conn, error) {
		config := &tls.Config{RootCAs: cfg.Roots(), MinVersion: tls.VersionTLS12}
		tlsDialer := tls.Dialer{NetDialer: dialer, Config: config}
		return tlsDialer.DialContext(ctx, network, address)
	}
	transport := &http.Transport{
		DialContext:         dialer.DialContext,
		DialTLSContext:      dialTLS,
		IdleConnTimeout:     idleTimeout,
		MaxIdleConnsPerHost: 128,
		DisableCompression:  true,
		// A client that asks before it uploads gets the gateway's refusal without sending its body.
		ExpectContinueTimeout: time.Second,
	}
	return &Client{ClientConfig: cfg, transport: transport}
}

// send adds the token to out, and returns when the response's headers have arrived. It tries again only as long as
// the request has had no connection. cancel must end ctx. Its errors hold no secret.
func (c *Client) send(ctx context.Context, cancel context.CancelCauseFunc, out *http.Request) (*http.Response, error) {
	connected := false
	guard := once.Guard{OnConnect: func() {
		connected = true
		c.reached.Store(true)
	}}
	out = out.WithContext(guard.Watch(ctx, cancel))
	giveUpAt := time.Now().Add(c.retryTime())
	for {
		out.Header["Authorization"] = []string{"Bearer " + c.Token().Reveal()}
		res, err := c.transport.RoundTrip(out)
		if err == nil {
			return checkResponse(res)
		}
		if connected || ctx.Err() != nil {
			return nil, explainBreak(ctx, err)
		}
		failure, temporary := explainNoConnection(err)
		if !temporary || time.Now().After(giveUpAt) {
			return nil, failure
		}
		sleep(ctx, retryPause)
		if shutdown.Sending(ctx).Err() != nil {
			return nil, errShuttingDown
		}
	}
}

func (c *Client) retryTime() time.Duration {
	if c.reached.Load() {
		return retryTime
	}
	return max(retryTime, c.FirstRetryTime)
}

// checkResponse fails a response that the client would wrongly take for Harvest's.
func checkResponse(res *http.Response) (*http.Response, error) {
	switch {
	case res.StatusCode < http.StatusOK:
		// No switch of protocols was asked for.
		res.Body.Close()
		return nil, errBroken
	case res.StatusCode == http.StatusBadRequest && !res.ProtoAtLeast(1, 1):
		// This is how net/http refuses plain HTTP on a port with TLS. Every other response of the gateway is HTTP/1.1.
		res.Body.Close()
		return nil, errWantsTLS
	}
	return res, nil
}

// explainBreak says why a request that may have been sent has no response.
func explainBreak(ctx context.Context, err error) *problem.Error {
	if known, ok := errors.AsType[*problem.Error](context.Cause(ctx)); ok {
		return known
	}
	if errors.Is(context.Cause(ctx), once.ErrBroken) {
		return errBroken.Because(once.ErrBroken)
	}
	return errBroken.Because(secret.Unquoted(err))
}

// explainNoConnection says why there is no connection, and whether that may pass by itself.
func explainNoConnection(err error) (failure *problem.Error, temporary bool) {
	cause := secret.Unquoted(err)
	if _, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return errUntrusted.Because(cause), false
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok {
		return errNoTLS.Because(cause), false
	}
	return errUnreachable.Because(cause), true
}

// Get calls path at the gateway, and calls read with the response. Its errors are problems, which hold no secret.
func (c *Client) Get(ctx context.Context, path string, read func(*http.Response)) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	out := &http.Request{Method: http.MethodGet, URL: address(c.URL, &url.URL{Path: path}), Header: http.Header{}}
	res, err := c.send(ctx, cancel, out)
	if err != nil {
		return err
	}
	defer res.Body.Close()
	read(res)
	return nil
}

// sleep returns early if ctx ends.
func sleep(ctx context.Context, d time.Duration) {
	select {
	case <-ctx.Done():
	case <-time.After(d):
	}
}
