package app

import (
	"errors"
	"fmt"
	"time"

	"harvest-proxy/internal/traffic/tunnel"
	"harvest-proxy/internal/traffic/usage"
)

// A Server is an App with its ports open. It takes no request until Serve is called.
type Server struct {
	portSet
	app   *App
	meter *usage.Meter

	// networkAwaited is closed when App.AwaitPodNetwork has returned.
	networkAwaited chan struct{}
}

func (a *App) newServer() *Server {
	return &Server{portSet: portSet{core: a.core}, app: a, meter: a.NewMeter(), networkAwaited: make(chan struct{})}
}

// Listen opens the proxy port, the operations port, and those of the gateway and the connect pages if they are on.
// If any of them cannot be opened, it reports each one that failed and leaves none open.
func (a *App) Listen() (*Server, error) {
	s := a.newServer()
	ca, err := s.openAuthority()
	if err != nil {
		return nil, err
	}

	handler, err := a.proxyHandler(s.meter)
	if err != nil {
		return nil, err
	}
	proxyErr := s.openProxyPort(s.afterNetwork(handler), ca)
	gatewayErr := s.openGatewayPort(handler)
	opsErr := s.openOpsPort()
	connectErr := s.openConnectPort()
	err = errors.Join(proxyErr, gatewayErr, opsErr, connectErr)
	if err == nil {
		return s, nil
	}
	return nil, errors.Join(err, s.closeListeners())
}

// ListenPrivately opens only the proxy port, for a server that belongs to one program.
// Such a server leaves the sweep and the webhook to the pods.
func (a *App) ListenPrivately(ca *tunnel.Authority) (*Server, error) {
	s := a.newServer()
	handler, err := a.proxyHandler(s.meter)
	if err != nil {
		return nil, err
	}
	if err := s.openProxyPort(s.afterNetwork(handler), ca); err != nil {
		return nil, err
	}
	return s, nil
}

func (s *Server) openOpsPort() error {
	mux := s.newOpsMux(s.app.metrics.Handler())
	s.app.addAdminRoutes(mux, s.afterNetwork)
	return s.openOpsPortWith(mux)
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
