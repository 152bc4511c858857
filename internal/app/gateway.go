package app

import (
	"crypto/tls"
	"fmt"
	"net/http"

	"harvest-proxy/internal/traffic/gateway"
	"harvest-proxy/internal/traffic/workload"
)

// openGatewayPort does nothing without PROXY_GATEWAY_LISTEN. The port leads to the proxy port's own handler,
// so the two share its limits, its merged reads and its cache.
func (s *Server) openGatewayPort(proxy http.Handler) error {
	a := s.app
	if a.Settings.GatewayListen == "" {
		return nil
	}
	handler := gateway.New(gateway.Config{
		Proxy:   proxy,
		Review:  a.kubernetes().Review,
		Rules:   func() workload.Rules { return a.live.Current().Gateway.Rules },
		Metrics: a.metrics,
		Log:     a.Log,
	})
	p, err := s.openPort("gateway", a.Settings.GatewayListen, s.afterNetwork(handler), 0)
	if err != nil {
		return fmt.Errorf("PROXY_GATEWAY_LISTEN: %w", err)
	}
	if a.Settings.Gateway.Certificate == nil {
		return nil
	}
	current := func(*tls.ClientHelloInfo) (*tls.Certificate, error) { return a.live.Current().Gateway.Certificate, nil }
	for i, listener := range p.listeners {
		p.listeners[i] = tls.NewListener(listener, &tls.Config{GetCertificate: current})
	}
	return nil
}

func (a *App) kubernetes() *gateway.Kubernetes {
	return gateway.NewKubernetes(a.Settings.KubernetesAddress(), a.Settings.GatewayKubernetesDir)
}
