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
	"harvest-proxy/internal/usage"
)

// A Server is an App with its ports open.
type Server struct {
	app        *App
	meter      *usage.Meter
	proxy, ops *port
	// ports holds those two, and the connect pages' if there are any.
	ports []*port
	// leaving is set from the signal to stop.
	leaving atomic.Bool
}

type port struct {
	name     string
	listener net.Listener
	server   *http.Server
}

// Listen opens the App's ports.
func (a *App) Listen() (*Server, error) {
	s := &Server{app: a, meter: usage.NewMeter(a.Usage().Book, a.metrics.StoreErrors)}
	handler, err := a.proxyHandler(s.meter)
	if err != nil {
		return nil, err
	}
	var failures []error
	// Only the proxy port streams, so only it has no limit on reading a whole request.
	open := func(name, setting string, address settings.Address, handler http.Handler, limit time.Duration) *port {
		listener, err := a.listen(address)
		if err != nil {
			failures = append(failures, fmt.Errorf("%s: %w", setting, err))
			return nil
		}
		p := &port{name, limited(listener, a.metrics), a.newServer(s.closingWhenLeaving(handler), limit)}
		s.ports = append(s.ports, p)
		return p
	}
	s.proxy = open("proxy", "PROXY_LISTEN", a.Settings.Listen, handler, 0)
	s.ops = open("ops", "PROXY_OPS_LISTEN", a.Settings.OpsListen, a.opsHandler(&s.leaving), time.Minute)
	if a.Settings.PublicURL != "" {
		open("connect", "PROXY_CONNECT_LISTEN", a.Settings.ConnectListen, a.connectHandler(), time.Minute)
	}
	if len(failures) == 0 {
		return s, nil
	}
	for _, p := range s.ports {
		failures = append(failures, p.listener.Close())
	}
	return nil, errors.Join(failures...)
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

func (a *App) newServer(handler http.Handler, limit time.Duration) *http.Server {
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
