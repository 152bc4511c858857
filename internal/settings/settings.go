// Package settings reads the proxy's settings from the environment and checks them.
package settings

import (
	"log/slog"
	"time"

	"harvest-proxy/internal/pacing"
	"harvest-proxy/internal/secret"
)

// Settings holds one field for each setting. A field's want tag is what an
// operator is told when its value does not parse, and a secret field can also be
// given as a file, under its name plus _FILE.
type Settings struct {
	ClientID     secret.Value `env:"HARVEST_CLIENT_ID"`
	ClientSecret secret.Value `env:"HARVEST_CLIENT_SECRET"`
	Dialect      Dialect      `env:"HARVEST_API_VERSION" envDefault:"v2" want:"v1 or v2"`
	TokenIn      string       `env:"HARVEST_TOKEN_IN"`
	UpstreamURL  Origin       `env:"HARVEST_UPSTREAM_URL" envDefault:"https://api.harvestapp.com" want:"an https origin with no path (http only to loopback)"`
	AuthURL      Origin       `env:"HARVEST_AUTH_URL" want:"an https origin with no path (http only to loopback)"`
	Subdomain    string       `env:"HARVEST_SUBDOMAIN"`
	UserAgent    string       `env:"HARVEST_USER_AGENT"`

	RedisURL      secret.Value `env:"REDIS_URL" envDefault:"redis://127.0.0.1:6379"`
	RedisMode     string       `env:"REDIS_MODE" envDefault:"standalone"`
	RedisPassword secret.Value `env:"REDIS_PASSWORD"`
	RedisCAFile   string       `env:"REDIS_CA_FILE"`
	KeyPrefix     string       `env:"REDIS_KEY_PREFIX" envDefault:"harvest:"`
	WaitReplicas  uint8        `env:"REDIS_WAIT_REPLICAS" want:"a number of replicas, 0 or more"`

	Listen        Address `env:"PROXY_LISTEN" envDefault:"127.0.0.1:7480" want:"HOST:PORT"`
	OpsListen     Address `env:"PROXY_OPS_LISTEN" envDefault:":7481" want:"HOST:PORT or :PORT"`
	ConnectListen Address `env:"PROXY_CONNECT_LISTEN" envDefault:":7482" want:"HOST:PORT or :PORT"`

	AdminToken    secret.Value `env:"PROXY_ADMIN_TOKEN"`
	PublicURL     string       `env:"PROXY_PUBLIC_URL"`
	WebhookURL    secret.Value `env:"PROXY_WEBHOOK_URL"`
	WebhookSecret secret.Value `env:"PROXY_WEBHOOK_SECRET"`

	DefaultUser     string        `env:"PROXY_DEFAULT_USER"`
	EncryptionKeys  secret.Value  `env:"PROXY_ENCRYPTION_KEYS"`
	RefreshAhead    time.Duration `env:"PROXY_REFRESH_AHEAD" envDefault:"4h" want:"a duration such as 4h"`
	SweepInterval   time.Duration `env:"PROXY_SWEEP_INTERVAL" envDefault:"30s" want:"a duration such as 30s"`
	CacheTTL        time.Duration `env:"PROXY_CACHE_TTL" envDefault:"2s" want:"a duration such as 2s"`
	UpstreamTimeout time.Duration `env:"PROXY_UPSTREAM_TIMEOUT" envDefault:"60s" want:"a duration such as 60s"`
	DrainDelay      time.Duration `env:"PROXY_DRAIN_DELAY" envDefault:"0s" want:"a duration such as 5s"`
	ShutdownTimeout time.Duration `env:"PROXY_SHUTDOWN_TIMEOUT" envDefault:"25s" want:"a duration such as 25s"`

	RateLimit        pacing.Limit  `env:"PROXY_RATE_LIMIT" envDefault:"100/15s" want:"a count and a period of up to 24h, such as 100/15s, or off"`
	ReportsRateLimit pacing.Limit  `env:"PROXY_REPORTS_RATE_LIMIT" envDefault:"100/15m" want:"a count and a period of up to 24h, such as 100/15m, or off"`
	MaxWait          time.Duration `env:"PROXY_MAX_WAIT" envDefault:"20s" want:"a duration such as 20s"`
	Caller           string        `env:"PROXY_CALLER"`
	Reuse            Lives         `env:"PROXY_REUSE" want:"paths, each named once and with a time of up to 24h, such as /v2/projects=1m,/v2/users/me=10m"`

	AllowRemote  bool `env:"PROXY_ALLOW_REMOTE" want:"true or false"`
	AllowedHosts List `env:"PROXY_ALLOWED_HOSTS" want:"host names with commas between"`
	AllowedUsers List `env:"PROXY_ALLOWED_USERS" want:"user names with commas between"`
	AllowedPaths List `env:"PROXY_ALLOWED_PATHS" want:"paths with commas between"`
	ReadOnly     bool `env:"PROXY_READ_ONLY" want:"true or false"`

	LogLevel  slog.Level `env:"LOG_LEVEL" envDefault:"info" want:"debug, info, warn or error"`
	LogFormat string     `env:"LOG_FORMAT" envDefault:"json"`
}

// TokenInQuery reports whether the token travels as a parameter.
func (s *Settings) TokenInQuery() bool {
	return s.TokenIn == "query" || s.TokenIn == "" && s.Dialect.TokenInQuery
}

// AuthOrigin returns the origin of Harvest's OAuth paths.
func (s *Settings) AuthOrigin() string {
	if s.AuthURL == "" {
		return s.Dialect.AuthOrigin
	}
	return string(s.AuthURL)
}
