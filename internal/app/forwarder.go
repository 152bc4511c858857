package app

import (
	"context"
	"crypto/x509"
	"errors"
	"log/slog"
	"time"

	"harvest-proxy/internal/admin/doctor"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/traffic/forwarder"
	"harvest-proxy/internal/traffic/inbound"
)

// gatewayWaitTime is what a forwarding sidecar adds to PROXY_UPSTREAM_TIMEOUT.
// Before the gateway calls Harvest, it may wait for a refresh and for a slot.
const gatewayWaitTime = time.Minute

// A Forwarder takes the place of an App in a forwarding sidecar. It has no Redis client, store or rate limiter.
type Forwarder struct {
	*core
	client *forwarder.Client
}

// NewForwarder returns the Forwarder for settings that have PROXY_GATEWAY_URL. It makes no network call.
func (p Process) NewForwarder(s *settings.Settings) (*Forwarder, error) {
	if isOwnProxyURL(s.GatewayURL, s) {
		return nil, settings.InvalidError{"PROXY_GATEWAY_URL": "must name the gateway, and not this sidecar's own PROXY_LISTEN"}
	}
	c := newCore(s, p.logs())
	p.started(c)
	cfg := forwarder.ClientConfig{
		URL:   s.GatewayAccess().URL,
		Token: func() secret.Value { return c.live.Current().GatewayAccess().Token },
		Roots: func() *x509.CertPool { return c.live.Current().GatewayAccess().Roots },
	}
	if s.InPod() {
		cfg.FirstRetryTime = podNetworkTimeout
	}
	return &Forwarder{core: c, client: forwarder.NewClient(cfg)}, nil
}

// Doctor returns the checks of the Forwarder's settings and its gateway.
func (f *Forwarder) Doctor() *doctor.Forwarder {
	return &doctor.Forwarder{Settings: f.Settings, Gateway: f.client}
}

// ListenAndServe opens the ports, and takes requests until ctx ends or a listener fails. It then shuts down gracefully.
func (f *Forwarder) ListenAndServe(ctx context.Context) error {
	ports, err := f.listen()
	if err != nil {
		return err
	}
	// There is no refresh to stop, but the hook is the same for every sidecar.
	closeSocket := ports.servePrestop(func() {})
	defer closeSocket()
	listenerFailed := ports.start()
	ports.logListening(ctx, slog.String("gateway_url", f.client.URL.String()))

	// The last request needs a current token too.
	untilShutDown, stopWatching := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWatching()
	go f.live.Watch(untilShutDown, f.Log, func() {})

	var listenerErr error
	select {
	case <-ctx.Done():
	case listenerErr = <-listenerFailed:
	}
	shutdownErr := ports.shutDownPorts(func(context.Context) error { return nil })
	return errors.Join(listenerErr, shutdownErr)
}

// listen opens the proxy port and the operations port, or neither.
func (f *Forwarder) listen() (*portSet, error) {
	ports := &portSet{core: f.core}
	ca, err := ports.openAuthority()
	if err != nil {
		return nil, err
	}
	handler := &forwarder.Handler{
		Client:      f.client,
		Guard:       inbound.BrowserGuard{AllowedHosts: f.Settings.AllowedHosts},
		DefaultUser: f.Settings.DefaultUser,
		Timeout:     f.Settings.UpstreamTimeout + gatewayWaitTime,
		Metrics:     f.metrics,
		Log:         f.Log,
	}
	proxyErr := ports.openProxyPort(handler, ca)
	opsErr := ports.openOpsPortWith(ports.newOpsMux(forwarder.MetricsPage(f.metrics, Version())))
	if proxyErr != nil || opsErr != nil {
		return nil, errors.Join(proxyErr, opsErr, ports.closeListeners())
	}
	return ports, nil
}
