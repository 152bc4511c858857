// Package settings reads the proxy's settings from the environment and checks them.
//
// [Load] reports every bad setting at once, and never quotes a value. It also notices variables
// whose names are typos of a setting's. [Live] keeps the settings that come from files up to
// date, so that secrets and certificates can be rotated without a restart.
package settings

import (
	"log/slog"
	"reflect"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/traffic/ratelimit"
)

// Settings holds one field for each setting. A field's about tag is for the help,
// and its want tag is what an operator is told when its value does not parse. A secret
// field can also be given as a file, under its name plus _FILE.
type Settings struct {
	ClientID     secret.Value `env:"HARVEST_CLIENT_ID" about:"The OAuth application's id"`
	ClientSecret secret.Value `env:"HARVEST_CLIENT_SECRET" about:"The OAuth application's secret"`
	APIVersion   APIVersion   `env:"HARVEST_API_VERSION" envDefault:"v2" want:"v1 or v2" about:"The API: v2 or v1"`
	TokenIn      string       `env:"HARVEST_TOKEN_IN" about:"Where the token travels: header or query"`
	UpstreamURL  Origin       `env:"HARVEST_UPSTREAM_URL" envDefault:"https://api.harvestapp.com" want:"an https origin with no path (http only to loopback)" about:"The API's origin"`
	AuthURL      Origin       `env:"HARVEST_AUTH_URL" want:"an https origin with no path (http only to loopback)" about:"The origin of the OAuth paths"`
	Subdomain    string       `env:"HARVEST_SUBDOMAIN" about:"On v1, the only company that may authorize"`
	UserAgent    string       `env:"HARVEST_USER_AGENT" about:"A name and a contact, for Harvest"`

	RedisURL      secret.Value `env:"REDIS_URL" envDefault:"redis://127.0.0.1:6379" about:"Where Redis is"`
	RedisMode     string       `env:"REDIS_MODE" envDefault:"standalone" about:"standalone, sentinel or cluster"`
	RedisPassword secret.Value `env:"REDIS_PASSWORD" about:"Redis's password"`
	RedisCAFile   string       `env:"REDIS_CA_FILE" about:"The private CA of Redis's certificate"`
	RedisCertFile string       `env:"REDIS_CERT_FILE" about:"A client certificate for Redis"`
	RedisKeyFile  string       `env:"REDIS_KEY_FILE" about:"The key of that certificate"`
	KeyPrefix     string       `env:"REDIS_KEY_PREFIX" envDefault:"harvest:" about:"The start of every key"`
	WaitReplicas  uint8        `env:"REDIS_WAIT_REPLICAS" want:"a number of replicas, 0 or more" about:"Replicas that must confirm a saved grant"`

	Listen        Address `env:"PROXY_LISTEN" envDefault:"localhost:7480" want:"HOST:PORT" about:"The address for Harvest calls"`
	OpsListen     Address `env:"PROXY_OPS_LISTEN" envDefault:":7481" want:"HOST:PORT or :PORT" about:"The address for metrics, probes, the admin API and the console"`
	ConnectListen Address `env:"PROXY_CONNECT_LISTEN" envDefault:":7482" want:"HOST:PORT or :PORT" about:"The address for the connect pages"`

	CADir string `env:"PROXY_CA_DIR" about:"A folder for a CA, with which the proxy port also serves as HTTPS_PROXY"`

	AdminToken    secret.Value `env:"PROXY_ADMIN_TOKEN" about:"Turns on the admin API and the console"`
	PublicURL     string       `env:"PROXY_PUBLIC_URL" about:"Where browsers reach the connect pages"`
	WebhookURL    secret.Value `env:"PROXY_WEBHOOK_URL" about:"Where to tell of grants that need reauthorization"`
	WebhookSecret secret.Value `env:"PROXY_WEBHOOK_SECRET" about:"The key that signs those events"`

	DefaultUser     string        `env:"PROXY_DEFAULT_USER" about:"The user of a request that names none"`
	EncryptionKeys  secret.Value  `env:"PROXY_ENCRYPTION_KEYS" about:"Keys that encrypt grants in Redis"`
	RefreshAhead    time.Duration `env:"PROXY_REFRESH_AHEAD" envDefault:"4h" want:"a duration such as 4h" about:"How long before expiry to refresh"`
	SweepInterval   time.Duration `env:"PROXY_SWEEP_INTERVAL" envDefault:"30s" want:"a duration such as 30s" about:"How often to look for due grants"`
	CacheTTL        time.Duration `env:"PROXY_CACHE_TTL" envDefault:"2s" want:"a duration such as 2s" about:"How long to use a grant without asking Redis"`
	UpstreamTimeout time.Duration `env:"PROXY_UPSTREAM_TIMEOUT" envDefault:"60s" want:"a duration such as 60s" about:"How long Harvest may be silent"`
	DrainDelay      time.Duration `env:"PROXY_DRAIN_DELAY" envDefault:"0s" want:"a duration such as 5s" about:"How long to go on serving after SIGTERM"`
	ShutdownTimeout time.Duration `env:"PROXY_SHUTDOWN_TIMEOUT" envDefault:"45s" want:"a duration such as 45s" about:"The time after that to finish; a refresh needs 45s"`

	RateLimit        ratelimit.Limit `env:"PROXY_RATE_LIMIT" envDefault:"100/15s" want:"a count and a period of up to 24h, such as 100/15s, or off" about:"Calls for each account, or off"`
	ReportsRateLimit ratelimit.Limit `env:"PROXY_REPORTS_RATE_LIMIT" envDefault:"100/15m" want:"a count and a period of up to 24h, such as 100/15m, or off" about:"Reports for each account, or off"`
	MaxWait          time.Duration   `env:"PROXY_MAX_WAIT" envDefault:"20s" want:"a duration such as 20s" about:"The longest wait for a slot"`
	Caller           string          `env:"PROXY_CALLER" about:"This service's name, for sharing the rate limit"`
	Reuse            TTLs            `env:"PROXY_REUSE" want:"paths, each named once and with a time of up to 24h, such as /v2/projects=1m,/v2/users/me=10m" about:"Paths whose responses may be reused, and for how long"`

	AllowRemote  bool `env:"PROXY_ALLOW_REMOTE" want:"true or false" about:"Lets PROXY_LISTEN leave loopback"`
	AllowedHosts List `env:"PROXY_ALLOWED_HOSTS" want:"host names with commas between" about:"Further names to accept in Host"`
	AllowedUsers List `env:"PROXY_ALLOWED_USERS" want:"user names with commas between" about:"The only users to act for"`
	AllowedPaths List `env:"PROXY_ALLOWED_PATHS" want:"paths with commas between" about:"The only paths to call"`
	ReadOnly     bool `env:"PROXY_READ_ONLY" want:"true or false" about:"Refuses whatever could change something"`

	GatewayListen        Address `env:"PROXY_GATEWAY_LISTEN" want:"HOST:PORT or :PORT" about:"The address for calls from pods that have a ServiceAccount token"`
	GatewayRulesFile     string  `env:"PROXY_GATEWAY_RULES_FILE" about:"What each ServiceAccount may do, in YAML"`
	GatewayCertFile      string  `env:"PROXY_GATEWAY_CERT_FILE" about:"A certificate, with which the gateway serves TLS"`
	GatewayKeyFile       string  `env:"PROXY_GATEWAY_KEY_FILE" about:"The key of that certificate"`
	GatewayKubernetesDir string  `env:"PROXY_GATEWAY_KUBERNETES_DIR" envDefault:"/var/run/secrets/kubernetes.io/serviceaccount" about:"The folder with the gateway's own token and ca.crt for Kubernetes' API"`

	GatewayURL       string `env:"PROXY_GATEWAY_URL" about:"A gateway to forward every call to, with no Redis and no secret"`
	GatewayTokenFile string `env:"PROXY_GATEWAY_TOKEN_FILE" about:"The ServiceAccount token to send to that gateway"`
	GatewayCAFile    string `env:"PROXY_GATEWAY_CA_FILE" about:"The private CA of that gateway's certificate"`

	LogLevel  slog.Level `env:"LOG_LEVEL" envDefault:"info" want:"debug, info, warn or error" about:"debug, info, warn or error"`
	LogFormat string     `env:"LOG_FORMAT" envDefault:"json" about:"json or text"`

	// Gateway is read from the gateway's files.
	Gateway Gateway
	// Warnings has what is probably wrong with a variable, though the proxy can run.
	Warnings InvalidError

	// vars and files are what the settings were read from.
	vars  variables
	files files
	// credentials are worked out from the Redis settings and their files.
	credentials redisCredentials
	// gatewayAccess is worked out from the settings of a forwarding sidecar and their files.
	gatewayAccess GatewayAccess
}

// InPod reports whether the process runs in a Kubernetes pod. The kubelet gives every container this variable.
func (s *Settings) InPod() bool { return s.vars.get("KUBERNETES_SERVICE_HOST") != "" }

// A Setting describes one setting, for the help and the reference.
type Setting struct {
	Name, Default, About string
	// Secret means that it can also be given as a file.
	Secret bool
}

// All returns every setting.
func All() (all []Setting) {
	for field := range reflect.TypeFor[Settings]().Fields() {
		if name := field.Tag.Get("env"); name != "" {
			all = append(all, Setting{
				Name:    name,
				Default: field.Tag.Get("envDefault"),
				About:   field.Tag.Get("about"),
				Secret:  field.Type == reflect.TypeFor[secret.Value](),
			})
		}
	}
	return all
}

// TokenInQuery reports whether the token travels as a parameter.
func (s *Settings) TokenInQuery() bool {
	return s.TokenIn == "query" || s.TokenIn == "" && s.APIVersion.TokenInQuery
}

// AuthOrigin returns the origin of Harvest's OAuth paths.
func (s *Settings) AuthOrigin() string {
	if s.AuthURL == "" {
		return s.APIVersion.AuthOrigin
	}
	return string(s.AuthURL)
}
