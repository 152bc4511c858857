package app

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/traffic/tunnel"
)

// A portSet is the ports of one process, which start and shut down together.
type portSet struct {
	core *core

	proxy *port
	// ops is nil in a private server.
	ops *port
	// ports has those two, and those of the gateway and the connect pages if they are on.
	ports []*port

	// shuttingDown is set from the moment that the server is told to stop.
	shuttingDown atomic.Bool
}

// ProxyAddr returns the address that takes Harvest calls.
func (s *portSet) ProxyAddr() net.Addr { return s.proxy.addr() }

// OpsAddr returns the address of the metrics and probes. A private server has none.
func (s *portSet) OpsAddr() net.Addr { return s.ops.addr() }

func (s *portSet) private() bool { return s.ops == nil }

// openAuthority returns the CA in PROXY_CA_DIR, or nil if that is not set.
func (s *portSet) openAuthority() (*tunnel.Authority, error) {
	if s.core.Settings.CADir == "" {
		return nil, nil
	}
	ca, err := tunnel.OpenAuthority(s.core.Settings.CADir)
	if err != nil {
		return nil, fmt.Errorf("PROXY_CA_DIR: %w", err)
	}
	return ca, nil
}

// openProxyPort opens the port for Harvest calls. If ca is not nil, the port also accepts CONNECT.
func (s *portSet) openProxyPort(handler http.Handler, ca *tunnel.Authority) (err error) {
	// Calls to Harvest stream their bodies, so a port that takes them has no time limit on reading a whole request.
	s.proxy, err = s.openPort("proxy", s.core.Settings.Listen, handler, 0)
	if err != nil {
		return fmt.Errorf("PROXY_LISTEN: %w", err)
	}
	if ca != nil {
		// Each tunnel runs over a connection that the port's limits already apply to.
		tunnels := tunnel.Attach(s.proxy.server, ca)
		s.proxy.listeners = append(s.proxy.listeners, tunnels)
	}
	return nil
}

// newOpsMux serves the metrics and the probes.
func (s *portSet) newOpsMux(metricsPage http.Handler) *http.ServeMux {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", metricsPage)
	// Neither probe asks Redis or Harvest: a short outage there must not take every
	// application pod out of service.
	ok := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }
	mux.HandleFunc("GET /healthz", ok)
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if s.shuttingDown.Load() {
			http.Error(w, "shutting down", http.StatusServiceUnavailable)
			return
		}
		ok(w, r)
	})
	return mux
}

func (s *portSet) openOpsPortWith(handler http.Handler) error {
	ops, err := s.openPort("ops", s.core.Settings.OpsListen, handler, time.Minute)
	if err != nil {
		return fmt.Errorf("PROXY_OPS_LISTEN: %w", err)
	}
	s.ops = ops
	return nil
}

// openPort opens a port and adds it to s.ports.
func (s *portSet) openPort(name string, address settings.Address, handler http.Handler, readTimeout time.Duration) (*port, error) {
	listeners, err := listen(address, s.core.Log)
	if err != nil {
		return nil, err
	}
	server := newHTTPServer(s.closeWhenShuttingDown(handler), readTimeout, s.core.Log)
	p := newPort(name, server, listeners, newConnLimits(s.core.metrics))
	s.ports = append(s.ports, p)
	return p, nil
}

// closeWhenShuttingDown adds "Connection: close" to responses during shutdown, so that a busy client gives up its
// connection between two requests. http.Server.Shutdown could close it just as the next request is being sent.
func (s *portSet) closeWhenShuttingDown(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.shuttingDown.Load() {
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r)
	})
}

// closeListeners releases ports that have not been started.
func (s *portSet) closeListeners() error {
	var errs []error
	for _, p := range s.ports {
		errs = append(errs, p.closeListeners())
	}
	return errors.Join(errs...)
}

// start serves every port. The channel gets the error of the first listener that fails.
func (s *portSet) start() <-chan error {
	failed := make(chan error, 1)
	for _, p := range s.ports {
		p.start(failed)
	}
	return failed
}

// logListening logs the ports' addresses after about, and then the settings' warnings.
func (s *portSet) logListening(ctx context.Context, about slog.Attr) {
	attrs := []slog.Attr{slog.String("version", Version()), about}
	for _, p := range s.ports {
		attrs = append(attrs, slog.String(p.name, p.addr().String()))
	}
	s.core.Log.LogAttrs(ctx, slog.LevelInfo, "listening", attrs...)

	for name, warning := range s.core.Settings.Warnings {
		s.core.Log.Warn(name + " " + warning)
	}
}

// shutDownPorts fails the readiness probe, and keeps serving for PROXY_DRAIN_DELAY. Then, within PROXY_SHUTDOWN_TIMEOUT,
// it waits for the requests in flight, and calls afterRequests, whose error it returns.
func (s *portSet) shutDownPorts(afterRequests func(context.Context) error) error {
	s.shuttingDown.Store(true)
	s.core.Log.Info("shutting down")
	time.Sleep(s.core.Settings.DrainDelay)

	timeout := s.core.Settings.ShutdownTimeout
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	// No call to Harvest starts in the last fifth. It might be cut off, and its client would not know whether it
	// took effect. The requests that still wait then are told to try again.
	stopSending := time.AfterFunc(timeout-timeout/5, func() {
		for _, p := range s.ports {
			p.stopSending()
		}
	})
	defer stopSending.Stop()

	// However slow a request is, a tenth of the timeout is left to log it and to compare the cached grants with Redis.
	s.finishRequests(ctx, timeout-timeout/10)
	err := afterRequests(ctx)

	// The operations port closes last, so that the metrics show an unsaved grant to the end.
	// An admin call that is in flight still gets its response.
	if !s.private() {
		s.ops.shutDown(ctx)
	}
	for _, p := range s.ports {
		p.awaitHandlers(ctx)
	}
	return err
}

// finishRequests shuts down every port but the operations port. It cuts off the requests that outlast timeout.
func (s *portSet) finishRequests(ctx context.Context, timeout time.Duration) {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	var ports sync.WaitGroup
	for _, p := range s.ports {
		if p == s.ops {
			continue
		}
		ports.Go(func() {
			finished := p.shutDown(ctx)
			if !finished {
				s.core.Log.Warn("requests were still in flight near the end of PROXY_SHUTDOWN_TIMEOUT, and are cut off",
					"port", p.name)
			}
		})
	}
	ports.Wait()
}
