// Package app wires the proxy's parts together from its settings, and runs them from start to shutdown.
//
// A program starts in [Main], which prepares the process. A command then makes an [App], which has the Redis
// client, the token store and the Harvest client. A command that serves goes on to open a [Server]
// with [App.Listen], and runs it with [Server.Serve]. With PROXY_GATEWAY_URL, a [Forwarder] takes the place of both.
package app

import (
	"cmp"
	"context"
	"errors"
	"io"
	"runtime/debug"
	"strings"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/admin/connect"
	"harvest-proxy/internal/admin/doctor"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/traffic/ratelimit"
	"harvest-proxy/internal/traffic/usage"
	"harvest-proxy/tokenstore"
)

// version is set by the linker: -ldflags "-X harvest-proxy/internal/app.version=1.2.3".
var version string

// Version returns the version that the linker has set, or else the module's version, or else "dev".
func Version() string {
	if version != "" {
		return version
	}
	info, ok := debug.ReadBuildInfo()
	if !ok || info.Main.Version == "" || info.Main.Version == "(devel)" {
		return "dev"
	}
	return info.Main.Version
}

// An App has the parts that the server and the commands share.
type App struct {
	*core
	Store *tokenstore.Store

	redis   redis.UniversalClient
	harvest *harvest.Client
	pacer   *ratelimit.Pacer
}

// New returns an App that writes its log to logs, through a [LogOutput].
// It makes no network call, and changes nothing global.
func New(s *settings.Settings, logs io.Writer) (*App, error) {
	a := &App{core: newCore(s, logs)}
	a.redis = a.live.NewRedis()
	a.harvest = newHarvestClient(s, a.live)
	a.pacer = a.newPacer(s.RateLimit)
	store, err := tokenstore.New(a.storeConfig())
	if err != nil {
		return nil, err
	}
	a.Store = store
	return a, nil
}

// newHarvestClient returns the client for the proxy's own calls to Harvest, such as refreshes.
func newHarvestClient(s *settings.Settings, live *settings.Live) *harvest.Client {
	transport := harvest.NewTransport()
	// A call to the token endpoint is never retried, so each gets a new connection.
	// A pooled one could be closed just as the refresh token is being sent.
	transport.DisableKeepAlives = true
	// The proxy reads these responses itself, so net/http may ask for gzip and decompress them.
	transport.DisableCompression = false

	return &harvest.Client{
		APIVersion:   s.APIVersion.APIVersion,
		APIURL:       string(s.UpstreamURL),
		TokenInQuery: s.TokenInQuery(),
		Subdomain:    s.Subdomain,
		AuthURL:      s.AuthOrigin(),
		Application: func() harvest.Application {
			current := live.Current()
			return harvest.Application{ID: current.ClientID.Reveal(), Secret: current.ClientSecret}
		},
		UserAgent: cmp.Or(s.UserAgent, "harvest-proxy/"+Version()),
		Transport: transport,
	}
}

// newPacer returns a rate limiter that applies limit to all calls, and PROXY_REPORTS_RATE_LIMIT to reports as well.
func (a *App) newPacer(limit ratelimit.Limit) *ratelimit.Pacer {
	return ratelimit.New(ratelimit.Config{
		Redis:     a.redis,
		KeyPrefix: a.Settings.KeyPrefix,
		All:       limit,
		Reports:   a.Settings.ReportsRateLimit,
		MaxWait:   a.Settings.MaxWait,
		Metrics:   a.metrics,
		Log:       a.Log,
	})
}

func (a *App) storeConfig() tokenstore.Config {
	s := a.Settings
	cfg := tokenstore.Config{
		Redis:        a.redis,
		KeyPrefix:    s.KeyPrefix,
		WaitReplicas: int(s.WaitReplicas),
		Keys:         s.Keys(),
		Accounts:     a.harvest.AccountIDs,
		Identify:     a.newLoginLookup().identify,
		RefreshAhead: s.RefreshAhead,
		CacheTTL:     s.CacheTTL,
		Metrics:      a.metrics,
		Log:          a.Log,
	}
	// Without the client secret, the store leaves refreshing to other pods.
	if !s.ClientSecret.Empty() {
		cfg.Refresh = a.harvest.Refresh
	}
	return cfg
}

// Grants returns the operations on grants. Each change is logged with via, which says where it came from, such as "cli".
func (a *App) Grants(via string) *admin.Grants {
	return &admin.Grants{
		Store:   a.Store,
		Links:   a.connectLinks(),
		Harvest: a.harvest,
		Log:     a.Log.With("via", via),
	}
}

// connectLinks returns nil if there are no connect pages to link to.
func (a *App) connectLinks() *connect.Links {
	if a.Settings.PublicURL == "" {
		return nil
	}
	return &connect.Links{
		Redis:     a.redis,
		KeyPrefix: a.Settings.KeyPrefix,
		PublicURL: strings.TrimRight(a.Settings.PublicURL, "/"),
	}
}

// Usage returns the report of who uses the rate limits.
func (a *App) Usage() usage.Report {
	return usage.Report{
		Store: usage.Store{Redis: a.redis, KeyPrefix: a.Settings.KeyPrefix},
		Quota: a.Settings.RateLimit.Allows(usage.Span),
	}
}

// NewMeter returns a meter whose counts appear in Usage.
func (a *App) NewMeter() *usage.Meter { return usage.NewMeter(a.Usage().Store, a.metrics.StoreErrors) }

// Doctor returns the checks of the App's settings, its Redis and its Harvest.
func (a *App) Doctor() *doctor.Doctor {
	return &doctor.Doctor{Settings: a.Settings, Redis: a.redis, Harvest: a.harvest}
}

// Close waits until refreshed grants are saved or ctx ends, and then closes the connections to Redis.
// It is for an App that does not serve: Server.Serve closes its own.
func (a *App) Close(ctx context.Context) error {
	storeErr := a.Store.Close(ctx)
	redisErr := a.redis.Close()
	return errors.Join(storeErr, redisErr)
}
