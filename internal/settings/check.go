package settings

import (
	"slices"
	"strings"
	"time"
	"unicode"

	"harvest-proxy/internal/username"
)

// check notes what parsed, yet cannot be used.
func (s *Settings) check(bad InvalidError) {
	bad.require(!s.ClientID.Empty() || s.ClientSecret.Empty(), "HARVEST_CLIENT_ID", "must be set when HARVEST_CLIENT_SECRET is")
	bad.require(slices.Contains([]string{"", "header", "query"}, s.TokenIn), "HARVEST_TOKEN_IN", "must be header or query")
	bad.require(!strings.ContainsFunc(s.UserAgent, unicode.IsControl), "HARVEST_USER_AGENT", "must be one line of text")

	bad.require(!strings.ContainsAny(s.KeyPrefix, "{}"), "REDIS_KEY_PREFIX", "must hold no braces, which Redis Cluster reads as a hash tag")
	s.redisOptions(bad)

	bad.require(s.AllowRemote || s.Listen.Loopback(), "PROXY_LISTEN",
		"must be on loopback, since whoever reaches it can act as any user; to leave it, set PROXY_ALLOW_REMOTE=true")
	bad.require(s.DefaultUser == "" || username.Valid(s.DefaultUser), "PROXY_DEFAULT_USER", "must be "+username.Rule)
	s.keys(bad)

	for name, d := range map[string]time.Duration{"PROXY_REFRESH_AHEAD": s.RefreshAhead, "PROXY_CACHE_TTL": s.CacheTTL} {
		bad.require(d >= 0, name, "must not be negative")
	}
	for name, d := range map[string]time.Duration{
		"PROXY_SWEEP_INTERVAL": s.SweepInterval, "PROXY_UPSTREAM_TIMEOUT": s.UpstreamTimeout, "PROXY_SHUTDOWN_TIMEOUT": s.ShutdownTimeout,
	} {
		bad.require(d > 0, name, "must be longer than zero")
	}
	bad.require(s.LogFormat == "json" || s.LogFormat == "text", "LOG_FORMAT", "must be json or text")
}
