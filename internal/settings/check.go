package settings

import (
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strings"
	"time"
	"unicode"

	standardwebhooks "github.com/standard-webhooks/standard-webhooks/libraries/go"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/base/text"
)

// check notes the values that parsed, yet cannot be used.
func (s *Settings) check(bad InvalidError) {
	bad.require(!s.ClientID.Empty() || s.ClientSecret.Empty(), "HARVEST_CLIENT_ID",
		"must be set when HARVEST_CLIENT_SECRET is")
	bad.require(slices.Contains([]string{"", "header", "query"}, s.TokenIn), "HARVEST_TOKEN_IN", "must be header or query")
	bad.require(!strings.ContainsFunc(s.UserAgent, unicode.IsControl), "HARVEST_USER_AGENT", "must be one line of text")

	bad.require(naming.ValidKeyPrefix(s.KeyPrefix), "REDIS_KEY_PREFIX", naming.KeyPrefixRule)

	s.checkAccess(bad)
	bad.require(s.DefaultUser == "" || naming.ValidUser(s.DefaultUser), "PROXY_DEFAULT_USER", "must be "+naming.UserRule)
	bad.require(s.Caller == "" || naming.ValidCaller(s.Caller), "PROXY_CALLER", "must be "+naming.CallerRule)
	s.keys(bad)
	s.checkAdmin(bad)

	for name, d := range map[string]time.Duration{
		"PROXY_REFRESH_AHEAD": s.RefreshAhead,
		"PROXY_CACHE_TTL":     s.CacheTTL,
		"PROXY_DRAIN_DELAY":   s.DrainDelay,
		"PROXY_MAX_WAIT":      s.MaxWait,
	} {
		bad.require(d >= 0, name, "must not be negative")
	}
	for name, d := range map[string]time.Duration{
		"PROXY_SWEEP_INTERVAL":   s.SweepInterval,
		"PROXY_UPSTREAM_TIMEOUT": s.UpstreamTimeout,
		"PROXY_SHUTDOWN_TIMEOUT": s.ShutdownTimeout,
	} {
		bad.require(d > 0, name, "must be longer than zero")
	}
	bad.require(s.LogFormat == "json" || s.LogFormat == "text", "LOG_FORMAT", "must be json or text")
}

var hostPattern = regexp.MustCompile(`^[A-Za-z0-9_-]+(\.[A-Za-z0-9_-]+)*\.?$`)

// checkAccess covers who may reach the proxy, and what they may call.
func (s *Settings) checkAccess(bad InvalidError) {
	bad.require(s.AllowRemote || s.Listen.Loopback(), "PROXY_LISTEN",
		"must be on loopback, since whoever reaches it can act as any user; to leave it, set PROXY_ALLOW_REMOTE=true")
	bad.require(s.AllowedHosts.every(hostPattern.MatchString), "PROXY_ALLOWED_HOSTS",
		"must be host names, with no scheme, port or wildcard")
	bad.require(s.AllowedUsers.every(naming.ValidUser), "PROXY_ALLOWED_USERS", "must be names of "+naming.UserRule)
	bad.require(s.AllowedPaths.every(naming.ValidAllowedPath), "PROXY_ALLOWED_PATHS", "must be "+naming.AllowedPathRule)
}

const shortestAdminToken = 24

var subdomainPattern = text.CompileLazily(`^[A-Za-z0-9][A-Za-z0-9-]{0,62}$`)

// checkAdmin covers the connect pages, the admin API and the webhook.
func (s *Settings) checkAdmin(bad InvalidError) {
	if s.Subdomain != "" {
		bad.require(subdomainPattern().MatchString(s.Subdomain), "HARVEST_SUBDOMAIN",
			"must be only the first part of COMPANY.harvestapp.com")
		bad.require(s.APIVersion.CompanyDomain != "" || s.APIVersion.Name == "", "HARVEST_SUBDOMAIN",
			"works only with HARVEST_API_VERSION=v1")
	}
	if s.PublicURL != "" {
		bad.require(isHTTPURL(s.PublicURL) && !strings.ContainsAny(s.PublicURL, "?#@%{} "), "PROXY_PUBLIC_URL",
			"must be the http or https address at which browsers reach PROXY_CONNECT_LISTEN, with no query")
		bad.require(!s.ClientID.Empty(), "HARVEST_CLIENT_ID", "must be set when PROXY_PUBLIC_URL is")
	}
	bad.require(s.AdminToken.Empty() || len(s.AdminToken.Reveal()) >= shortestAdminToken, "PROXY_ADMIN_TOKEN",
		fmt.Sprintf("must be at least %d characters; `harvest-proxy keygen` prints a good one", shortestAdminToken))
	if !s.WebhookURL.Empty() {
		bad.require(isHTTPURL(s.WebhookURL.Reveal()), "PROXY_WEBHOOK_URL", "must be an http or https URL")
		bad.require(validWebhookSecret(s.WebhookSecret), "PROXY_WEBHOOK_SECRET",
			"must be set with PROXY_WEBHOOK_URL, to a key in base64 with or without whsec_ before it; "+
				"`harvest-proxy keygen` prints one")
	}
}

// validWebhookSecret reports whether key can sign a webhook.
func validWebhookSecret(key secret.Value) bool {
	_, err := standardwebhooks.NewWebhook(key.Reveal())
	return err == nil
}

func isHTTPURL(text string) bool {
	u, err := url.Parse(text)
	return err == nil && (u.Scheme == "http" || u.Scheme == "https") && u.Hostname() != ""
}
