// Package app wires the proxy's parts together from its settings, and runs them
// from start to shutdown.
package app

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log"
	"log/slog"
	"runtime/debug"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/logging"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/connect"
	"harvest-proxy/internal/doctor"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/pacing"
	"harvest-proxy/internal/redisconn"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/usage"
	"harvest-proxy/metrics"
	"harvest-proxy/tokenstore"
)

// version is set by the linker: -ldflags "-X harvest-proxy/internal/app.version=1.2.3".
var version string

// Version returns the version stamped into the build, else the module's, else "dev".
func Version() string {
	if info, ok := debug.ReadBuildInfo(); ok && version == "" && info.Main.Version != "(devel)" {
		return cmp.Or(info.Main.Version, "dev")
	}
	return cmp.Or(version, "dev")
}

// An App is the parts that the server and the commands share.
type App struct {
	// Settings are as they were at the start, and live follows their files.
	Settings *settings.Settings
	live     *settings.Live
	Log      *slog.Logger
	Store    *tokenstore.Store

	metrics *metrics.Metrics
	redis   redis.UniversalClient
	harvest *harvest.Client
	pacer   *pacing.Pacer
}

// New wires an App that logs to logs. It makes no network call.
func New(s *settings.Settings, logs io.Writer) (*App, error) {
	// go-redis and net/http log by themselves what a peer has sent, which can
	// echo a secret. Their failures also come back as errors, and are logged then.
	logging.Disable()
	log.SetOutput(io.Discard)

	// A token call is never repeated, so it gets a connection of its own: one
	// from a pool could be closed just as the refresh token is sent.
	transport := harvest.NewTransport()
	transport.DisableKeepAlives, transport.DisableCompression = true, false

	live := settings.NewLive(s)
	a := &App{
		live:     live,
		Settings: s,
		Log:      newLogger(s, logs),
		metrics:  metrics.New(Version()),
		redis:    live.NewRedis(),
		harvest: &harvest.Client{
			Dialect:      s.Dialect.Dialect,
			APIURL:       string(s.UpstreamURL),
			TokenInQuery: s.TokenInQuery(),
			Subdomain:    s.Subdomain,
			AuthURL:      s.AuthOrigin(),
			Application: func() harvest.Application {
				now := live.Current()
				return harvest.Application{ID: now.ClientID.Reveal(), Secret: now.ClientSecret}
			},
			UserAgent: cmp.Or(s.UserAgent, "harvest-proxy/"+Version()),
			Transport: transport,
		},
	}
	a.avoidLoop()
	a.pacer = a.newPacer(s.RateLimit)
	var err error
	a.Store, err = tokenstore.New(a.storeConfig())
	return a, err
}

func (a *App) storeConfig() tokenstore.Config {
	s := a.Settings
	cfg := tokenstore.Config{
		Redis: a.redis, KeyPrefix: s.KeyPrefix, WaitReplicas: int(s.WaitReplicas), Keys: s.Keys(),
		Accounts: a.harvest.AccountIDs, Identify: a.loginLookup().identify, RefreshAhead: s.RefreshAhead, CacheTTL: s.CacheTTL,
		Metrics: a.metrics, Log: a.Log,
	}
	if !s.ClientSecret.Empty() {
		cfg.Refresh = a.harvest.Refresh
	}
	return cfg
}

// Grants returns the operations on grants, which log their changes as made via the given way.
func (a *App) Grants(via string) *admin.Grants {
	return &admin.Grants{Store: a.Store, Links: a.links(), Harvest: a.harvest, Log: a.Log.With("via", via)}
}

// links returns nil if there are no connect pages to link to.
func (a *App) links() *connect.Links {
	if a.Settings.PublicURL == "" {
		return nil
	}
	return &connect.Links{Redis: a.redis, KeyPrefix: a.Settings.KeyPrefix, PublicURL: strings.TrimRight(a.Settings.PublicURL, "/")}
}

// Usage returns the report of who uses the rate limits.
func (a *App) Usage() usage.Report {
	return usage.Report{Book: usage.Book{Redis: a.redis, KeyPrefix: a.Settings.KeyPrefix}, Quota: a.Settings.RateLimit.Allows(usage.Span)}
}

// NewMeter returns a meter that counts towards Usage.
func (a *App) NewMeter() *usage.Meter { return usage.NewMeter(a.Usage().Book, a.metrics.StoreErrors) }

// Doctor returns the checks of this App's surroundings.
func (a *App) Doctor() *doctor.Doctor {
	return &doctor.Doctor{Settings: a.Settings, Redis: a.redis, Store: a.Store, Harvest: a.harvest}
}

// FindRedis gives a Cluster's client time to learn the nodes. One that is frozen, and asked first, would use up a whole call's time.
func (a *App) FindRedis(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	// If this fails, so does the next call, and says why.
	_, _ = redisconn.Primaries(ctx, a.redis)
}

// Close waits, until ctx ends, for refreshed grants to be saved.
func (a *App) Close(ctx context.Context) error {
	return errors.Join(a.Store.Close(ctx), a.redis.Close())
}

func newLogger(s *settings.Settings, w io.Writer) *slog.Logger {
	options := &slog.HandlerOptions{Level: s.LogLevel}
	if s.LogFormat == "text" {
		return slog.New(slog.NewTextHandler(w, options))
	}
	return slog.New(slog.NewJSONHandler(w, options))
}
