package app

import (
	"net/http"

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

// addAdminRoutes serves the admin API and the console through afterNetwork, if there is an admin token.
func (a *App) addAdminRoutes(mux *http.ServeMux, afterNetwork func(http.Handler) http.Handler) {
	if a.Settings.AdminToken.Empty() {
		return
	}
	token := func() secret.Value { return a.live.Current().AdminToken }
	mux.Handle("/admin/", afterNetwork(admin.Handler(a.Grants("api"), a.Usage(), token)))
	mux.Handle(console.Root, afterNetwork(console.Handler(console.Config{
		Grants: a.Grants("console"),
		Usage:  a.Usage(),
		Doctor: a.Doctor(),
		Token:  token,
	})))
}

// connectHandler serves the pages on which users authorize the proxy.
func (a *App) connectHandler() http.Handler {
	return connect.Handler(a.connectLinks(), a.harvest, a.Grants("connect"), a.Log)
}
