package app

import (
	"errors"
	"net"
	"sync"

	"harvest-proxy/internal/app/prestop"
	"harvest-proxy/internal/settings"
)

// servePrestop responds to "harvest-proxy prestop" until closeSocket is called. A server works without the socket,
// so a failure to open it is only a warning.
func (s *portSet) servePrestop(onPrestop func()) (closeSocket func()) {
	if s.private() {
		return func() {}
	}
	listener, err := prestop.Listen(s.opsAddress())
	if err != nil {
		if !errors.Is(err, prestop.ErrUnsupported) {
			s.core.Log.Warn("harvest-proxy prestop will not work, because its socket cannot be opened", "error", err)
		}
		return func() {}
	}
	go prestop.Serve(listener, sync.OnceFunc(onPrestop))
	return func() { _ = listener.Close() }
}

// prepareToStop is what an App does at prestop.
func (a *App) prepareToStop(stopUpkeep func()) {
	// The sweep stops first, or it would warn of each refresh that is refused.
	stopUpkeep()
	a.Store.Drain()
	a.Log.Info("the pod is terminating, so refreshes, the sweep and the webhook have stopped")
}

// opsAddress returns PROXY_OPS_LISTEN, with the port that was bound in place of 0.
func (s *portSet) opsAddress() settings.Address {
	address := s.core.Settings.OpsListen
	host, port, _ := net.SplitHostPort(string(address))
	if port != "0" {
		return address
	}
	_, bound, _ := net.SplitHostPort(s.OpsAddr().String())
	return settings.Address(net.JoinHostPort(host, bound))
}
