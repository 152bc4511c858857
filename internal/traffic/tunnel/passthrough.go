package tunnel

import (
	"context"
	"io"
	"net"
	"net/http"
	"net/http/httputil"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
)

const (
	// maxTunnels limits the tunnels and requests to other sites, so that most of the port's connections are left for Harvest.
	maxTunnels = 256
	// maxIdle is how long one of them may carry no data before it is closed.
	maxIdle = 5 * time.Minute
)

var errTooManyTunnels = problem.New(problem.Overloaded,
	"The proxy has too many tunnels to other sites. Close some, or put those sites in NO_PROXY.")

func unreachable(err error) *problem.Error {
	cause := secret.Unquoted(err).Error()
	return problem.New(problem.UpstreamUnreachable, "That site, which is not Harvest, could not be reached: "+cause)
}

// A passthrough carries a client's traffic to sites other than Harvest, through the pod's egress proxy if it has one.
type passthrough struct {
	egress      egressFunc
	inFlight    *semaphore.Weighted
	idleTimeout time.Duration
	transport   *http.Transport
}

func newPassthrough(egress egressFunc) *passthrough {
	dialer := &net.Dialer{Timeout: dialTimeout}
	return &passthrough{
		egress:      egress,
		inFlight:    semaphore.NewWeighted(maxTunnels),
		idleTimeout: maxIdle,
		transport: &http.Transport{
			Proxy:               egress,
			DialContext:         dialer.DialContext,
			TLSHandshakeTimeout: dialTimeout,
			IdleConnTimeout:     time.Minute,
			MaxIdleConns:        32,
			DisableCompression:  true,
		},
	}
}

// tunnel serves a CONNECT. It copies bytes both ways until both ends have finished, or the tunnel has been idle for too long.
func (p *passthrough) tunnel(w http.ResponseWriter, r *http.Request) *problem.Error {
	if !p.inFlight.TryAcquire(1) {
		return errTooManyTunnels
	}
	defer p.inFlight.Release(1)

	site, err := dialSite(p.egress, r.Host)
	if err != nil {
		return unreachable(err)
	}
	client, err := acceptTunnel(w)
	if err != nil {
		_ = site.Close()
		return unreachable(err)
	}
	closeBoth := func() {
		_ = client.Close()
		_ = site.Close()
	}
	defer closeBoth()
	idle := startIdleTimer(p.idleTimeout, closeBoth)
	defer idle.stop()

	relay := func(to, from net.Conn) {
		// Hiding from's WriteTo method keeps io.Copy to plain reads and writes.
		_, err := io.Copy(activityWriter{Writer: to, idle: idle}, struct{ io.Reader }{from})
		if err == nil {
			err = closeWrite(to)
		}
		if err != nil {
			closeBoth()
		}
	}
	var upload sync.WaitGroup
	upload.Go(func() { relay(site, client) })
	relay(client, site)
	upload.Wait()
	return nil
}

// forward serves a request with an absolute URL, which some clients send instead of a CONNECT.
func (p *passthrough) forward(w http.ResponseWriter, r *http.Request) *problem.Error {
	if !p.inFlight.TryAcquire(1) {
		return errTooManyTunnels
	}
	defer p.inFlight.Release(1)

	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	idle := startIdleTimer(p.idleTimeout, cancel)
	defer idle.stop()

	forwarder := &httputil.ReverseProxy{
		Rewrite:       restoreRequest,
		Transport:     p.transport,
		FlushInterval: -1,
		ErrorHandler: func(w http.ResponseWriter, _ *http.Request, err error) {
			unreachable(err).Write(w)
		},
	}
	forwarder.ServeHTTP(activityResponseWriter{ResponseWriter: w, idle: idle}, r.WithContext(ctx))
	return nil
}

// restoreRequest puts back what ReverseProxy removes: the parts of the query that it cannot parse,
// and the client's own forwarding headers.
func restoreRequest(r *httputil.ProxyRequest) {
	r.Out.URL.RawQuery = r.In.URL.RawQuery
	for name, values := range r.In.Header {
		if name == "Forwarded" || strings.HasPrefix(name, "X-Forwarded-") {
			r.Out.Header[name] = values
		}
	}
}

// An idleTimer calls a function once it has not been reset for a whole timeout.
type idleTimer struct {
	timer   *time.Timer
	timeout time.Duration
}

func startIdleTimer(timeout time.Duration, onIdle func()) idleTimer {
	return idleTimer{timer: time.AfterFunc(timeout, onIdle), timeout: timeout}
}

func (t idleTimer) reset() { t.timer.Reset(t.timeout) }
func (t idleTimer) stop()  { t.timer.Stop() }

// An activityWriter resets an idleTimer at each write.
type activityWriter struct {
	io.Writer
	idle idleTimer
}

func (w activityWriter) Write(p []byte) (int, error) {
	w.idle.reset()
	return w.Writer.Write(p)
}

// An activityResponseWriter resets an idleTimer at each write to the response's body.
type activityResponseWriter struct {
	http.ResponseWriter
	idle idleTimer
}

func (w activityResponseWriter) Write(p []byte) (int, error) {
	w.idle.reset()
	return w.ResponseWriter.Write(p)
}

// Unwrap lets ReverseProxy flush the underlying ResponseWriter.
func (w activityResponseWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }
