package app

import (
	"fmt"
	"net/http"
	"sync/atomic"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/connect"
	"harvest-proxy/internal/console"
	"harvest-proxy/internal/editions"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/usage"
	"harvest-proxy/proxy"
)

func (a *App) proxyHandler(meter *usage.Meter) (http.Handler, error) {
	s := a.Settings
	return proxy.New(proxy.Config{
		Pacer:           a.pacer,
		Caller:          s.Caller,
		CountUse:        meter.Count,
		Reuse:           s.Reuse,
		Editions:        &editions.Editions{Redis: a.redis, KeyPrefix: s.KeyPrefix, Errors: a.metrics.StoreErrors},
		Grants:          a.Store,
		Upstream:        s.UpstreamURL.URL(),
		Identity:        settings.Origin(s.AuthOrigin()).URL(),
		APIVersion:      s.Dialect.Name,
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

func (a *App) opsHandler(leaving *atomic.Bool) http.Handler {
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", a.metrics.Handler())
	// Neither probe asks Redis or Harvest: a blip there must not take every
	// application pod out of service.
	ok := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprintln(w, "ok") }
	mux.HandleFunc("GET /healthz", ok)
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, r *http.Request) {
		if leaving.Load() {
			http.Error(w, "shutting down", http.StatusServiceUnavailable)
			return
		}
		ok(w, r)
	})
	if !a.Settings.AdminToken.Empty() {
		token := func() secret.Value { return a.live.Current().AdminToken }
		mux.Handle("/admin/", admin.Handler(a.Grants("api"), a.Usage(), token))
		mux.Handle(console.Root, console.Handler(console.Config{Grants: a.Grants("console"), Usage: a.Usage(), Doctor: a.Doctor(), Token: token}))
	}
	return mux
}

func (a *App) connectHandler() http.Handler {
	return connect.Handler(a.links(), a.harvest, a.Grants("connect"), a.Log)
}
