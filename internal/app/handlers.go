package app

import (
	"fmt"
	"net/http"
	"sync/atomic"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/admin/connect"
	"harvest-proxy/internal/admin/console"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/traffic/generations"
	"harvest-proxy/internal/traffic/usage"
	"harvest-proxy/proxy"
)

// proxyHandler serves the proxy port, and counts each call in meter.
func (a *App) proxyHandler(meter *usage.Meter) (http.Handler, error) {
	s := a.Settings
	return proxy.New(proxy.Config{
		Pacer:           a.pacer,
		Caller:          s.Caller,
		CountUse:        func(use proxy.Use) { meter.Count(usage.Use(use)) },
		Reuse:           s.Reuse,
		Editions:        generations.New(a.redis, s.KeyPrefix, a.metrics.StoreErrors),
		Grants:          a.Store,
		Upstream:        s.UpstreamURL.URL(),
		Identity:        settings.Origin(s.AuthOrigin()).URL(),
		APIVersion:      s.APIVersion.Name,
		TokenInQuery:    s.TokenInQuery(),
		UserAgent:       a.harvest.UserAgent,
		DefaultUser:     s.DefaultUser,
		UpstreamTimeout: s.UpstreamTimeout,
		AllowedHosts:    s.AllowedHosts,
		AllowedUsers:    s.AllowedUsers,
		AllowedPaths:    s.AllowedPaths,
		ReadOnly:        s.ReadOnly,
		Metrics:         a.metrics,
		Log:             a.Log,
	})
}

// opsHandler serves the metrics and the probes. If there is an admin token, it also serves the admin API and the console,
// through afterNetwork.
func (a *App) opsHandler(shuttingDown *atomic.Bool, afterNetwork func(http.Handler) http.Handler) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", a.metrics.Handler())
	// Neither probe asks Redis or Harvest: a short outage there must not take every
	// application pod out of service.
	ok := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }
	mux.HandleFunc("GET /healthz", ok)
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if shuttingDown.Load() {
			http.Error(w, "shutting down", http.StatusServiceUnavailable)
			return
		}
		ok(w, r)
	})
	if !a.Settings.AdminToken.Empty() {
		token := func() secret.Value { return a.live.Current().AdminToken }
		mux.Handle("/admin/", afterNetwork(admin.Handler(a.Grants("api"), a.Usage(), token)))
		mux.Handle(console.Root, afterNetwork(console.Handler(console.Config{
			Grants: a.Grants("console"),
			Usage:  a.Usage(),
			Doctor: a.Doctor(),
			Token:  token,
		})))
	}
	return mux
}

// connectHandler serves the pages on which users authorize the proxy.
func (a *App) connectHandler() http.Handler {
	return connect.Handler(a.connectLinks(), a.harvest, a.Grants("connect"), a.Log)
}
