package app

import (
	"errors"
	"fmt"
	"net"
	"net/http"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/traffic/tunnel"
	"harvest-proxy/internal/traffic/usage"
)

// A Server is an App with its ports open. It takes no request until Serve is called.
type Server struct {
	app   *App
	meter *usage.Meter

	proxy *port
	// ops is nil in a private server.
	ops *port
	// ports has those two, and those of the gateway and the connect pages if they are on.
	ports []*port

	// networkAwaited is closed when App.AwaitPodNetwork has returned.
	networkAwaited chan struct{}
	// shuttingDown is set from the moment that the server is told to stop.
	shuttingDown atomic.Bool
}

func (a *App) newServer() *Server {
	return &Server{app: a, meter: a.NewMeter(), networkAwaited: make(chan struct{})}
}

// Listen opens the proxy port, the operations port, and those of the gateway and the connect pages if they are on.
// If any of them cannot be opened, it reports each one that failed and leaves none open.
func (a *App) Listen() (*Server, error) {
	var ca *tunnel.Authority
	if a.Settings.CADir != "" {
		var err error
		ca, err = tunnel.OpenAuthority(a.Settings.CADir)
		if err != nil {
			return nil, fmt.Errorf("PROXY_CA_DIR: %w", err)
		}
	}

	s := a.newServer()
	handler, err := a.proxyHandler(s.meter)
	if err != nil {
		return nil, err
	}
	proxyErr := s.openProxyPort(handler, ca)
	gatewayErr := s.openGatewayPort(handler)
	opsErr := s.openOpsPort()
	connectErr := s.openConnectPort()
	err = errors.Join(proxyErr, gatewayErr, opsErr, connectErr)
	if err == nil {
		return s, nil
	}
	for _, p := range s.ports {
		closeErr := p.closeListeners()
		err = errors.Join(err, closeErr)
	}
	return nil, err
}

// ListenPrivately opens only the proxy port, for a server that belongs to one program.
// Such a server leaves the sweep and the webhook to the pods.
func (a *App) ListenPrivately(ca *tunnel.Authority) (*Server, error) {
	s := a.newServer()
	handler, err := a.proxyHandler(s.meter)
	if err != nil {
		return nil, err
	}
	if err := s.openProxyPort(handler, ca); err != nil {
		return nil, err
	}
	return s, nil
}

// ProxyAddr returns the address that takes Harvest calls.
func (s *Server) ProxyAddr() net.Addr { return s.proxy.addr() }

// OpsAddr returns the address of the metrics and probes. A private server has none.
func (s *Server) OpsAddr() net.Addr { return s.ops.addr() }

func (s *Server) private() bool { return s.ops == nil }

// openProxyPort opens the port for Harvest calls. If ca is not nil, the port also accepts CONNECT.
func (s *Server) openProxyPort(handler http.Handler, ca *tunnel.Authority) (err error) {
	// Calls to Harvest stream their bodies, so a port that takes them has no time limit on reading a whole request.
	s.proxy, err = s.openPort("proxy", s.app.Settings.Listen, s.afterNetwork(handler), 0)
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

func (s *Server) openOpsPort() error {
	handler := s.app.opsHandler(&s.shuttingDown, s.afterNetwork)
	ops, err := s.openPort("ops", s.app.Settings.OpsListen, handler, time.Minute)
	if err != nil {
		return fmt.Errorf("PROXY_OPS_LISTEN: %w", err)
	}
	s.ops = ops
	return nil
}

// openConnectPort does nothing if there are no connect pages.
func (s *Server) openConnectPort() error {
	if s.app.Settings.PublicURL == "" {
		return nil
	}
	_, err := s.openPort("connect", s.app.Settings.ConnectListen, s.afterNetwork(s.app.connectHandler()), time.Minute)
	if err != nil {
		return fmt.Errorf("PROXY_CONNECT_LISTEN: %w", err)
	}
	return nil
}

// openPort opens a port and adds it to s.ports.
func (s *Server) openPort(name string, address settings.Address, handler http.Handler, readTimeout time.Duration) (*port, error) {
	listeners, err := listen(address, s.app.Log)
	if err != nil {
		return nil, err
	}
	server := newHTTPServer(s.closeWhenShuttingDown(handler), readTimeout, s.app.Log)
	p := newPort(name, server, listeners, newConnLimits(s.app.metrics))
	s.ports = append(s.ports, p)
	return p, nil
}

// closeWhenShuttingDown adds "Connection: close" to responses during shutdown, so that a busy client gives up its
// connection between two requests. http.Server.Shutdown could close it just as the next request is being sent.
func (s *Server) closeWhenShuttingDown(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if s.shuttingDown.Load() {
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r)
	})
}
