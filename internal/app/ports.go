package app

import (
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/tunnel"
	"harvest-proxy/internal/usage"
)

// A Server is an App with its ports open.
type Server struct {
	app   *App
	meter *usage.Meter
	// ops is nil in a private server, which also leaves the fleet's upkeep to others.
	proxy, ops *port
	// ports holds those two, and the connect pages' if there are any.
	ports []*port
	// leaving is set from the signal to stop.
	leaving atomic.Bool
}

// Listen opens the App's ports.
func (a *App) Listen() (_ *Server, err error) {
	var ca *tunnel.Authority
	if dir := a.Settings.CADir; dir != "" {
		if ca, err = tunnel.OpenAuthority(dir); err != nil {
			return nil, fmt.Errorf("PROXY_CA_DIR: %w", err)
		}
	}
	s := a.newServer()
	var failures [3]error
	failures[0] = s.openProxy(ca)
	s.ops, failures[1] = s.open("ops", "PROXY_OPS_LISTEN", a.Settings.OpsListen, a.opsHandler(&s.leaving), time.Minute)
	if a.Settings.PublicURL != "" {
		_, failures[2] = s.open("connect", "PROXY_CONNECT_LISTEN", a.Settings.ConnectListen, a.connectHandler(), time.Minute)
	}
	if err = errors.Join(failures[:]...); err == nil {
		return s, nil
	}
	for _, p := range s.ports {
		err = errors.Join(err, p.listener.Close())
	}
	return nil, err
}

// ListenPrivately opens only the proxy port, for one program.
func (a *App) ListenPrivately(ca *tunnel.Authority) (*Server, error) {
	s := a.newServer()
	return s, s.openProxy(ca)
}

func (a *App) newServer() *Server {
	return &Server{app: a, meter: a.NewMeter()}
}

// openProxy accepts CONNECT if there is a CA.
func (s *Server) openProxy(ca *tunnel.Authority) error {
	handler, err := s.app.proxyHandler(s.meter)
	if err != nil {
		return err
	}
	// Only this port streams, so only it has no limit on reading a whole request.
	if s.proxy, err = s.open("proxy", "PROXY_LISTEN", s.app.Settings.Listen, handler, 0); err == nil && ca != nil {
		s.proxy.tunnels = tunnel.Attach(s.proxy.server, ca)
	}
	return err
}

func (s *Server) open(name, setting string, address settings.Address, handler http.Handler, limit time.Duration) (*port, error) {
	listener, err := s.app.listen(address)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", setting, err)
	}
	p := newPort(name, limited(listener, s.app.metrics), s.app.httpServer(s.closingWhenLeaving(handler), limit))
	s.ports = append(s.ports, p)
	return p, nil
}

// closingWhenLeaving has busy callers give up their connections between requests.
// Shutdown would close one just as its next request is sent.
func (s *Server) closingWhenLeaving(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.leaving.Load() {
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r)
	})
}

func (a *App) httpServer(handler http.Handler, limit time.Duration) *http.Server {
	return &http.Server{
		Handler:           handler,
		MaxHeaderBytes:    maxHeader,
		ReadHeaderTimeout: 10 * time.Second,
		ReadTimeout:       limit,
		// Longer than clients keep theirs, so that it is they who close an idle connection.
		IdleTimeout: 5 * time.Minute,
		ErrorLog:    slog.NewLogLogger(a.Log.Handler(), slog.LevelError),
	}
}

// ProxyAddr returns the address that takes Harvest calls.
func (s *Server) ProxyAddr() net.Addr { return s.proxy.listener.Addr() }

// OpsAddr returns the address of the metrics and probes.
func (s *Server) OpsAddr() net.Addr { return s.ops.listener.Addr() }
