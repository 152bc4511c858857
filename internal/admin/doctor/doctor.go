// Package doctor checks the proxy's settings, Redis and the way to Harvest, and says how to fix what it
// finds. It changes no grant, and sends Harvest no credential.
package doctor

import (
	"context"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/text"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/store/refresh"
)

const checkTimeout = 5 * time.Second

// A Doctor examines one set of settings, and what they point at.
type Doctor struct {
	Settings *settings.Settings
	Redis    redis.UniversalClient
	Harvest  *harvest.Client
}

// Examine makes every check. If Redis cannot be reached, it leaves out the checks that need Redis.
func (d *Doctor) Examine(ctx context.Context) []Finding {
	findings := d.checkSettings()

	redisFindings, reachable := d.checkRedis(ctx)
	findings = append(findings, redisFindings...)
	if reachable {
		findings = append(findings, d.checkKeys(ctx))
		findings = append(findings, d.checkPodKeys(ctx)...)
		findings = append(findings, d.checkSharedState(ctx)...)
	}

	findings = append(findings, d.checkGateway(ctx)...)

	version := d.Harvest.APIVersion
	findings = append(findings, d.checkHarvest(ctx, "HARVEST_UPSTREAM_URL", d.Harvest.APIURL, version.WhoAmIPath))
	if d.Harvest.AuthURL != d.Harvest.APIURL {
		findings = append(findings, d.checkHarvest(ctx, "HARVEST_AUTH_URL", d.Harvest.AuthURL, version.AccountsPath))
	}
	return findings
}

// contactPattern finds an e-mail address, a link, or a domain in parentheses.
var contactPattern = text.CompileLazily(`\S@\S+\.\S|https?://\S|www\.\S|\([\w-]+(\.[\w-]+)*\.[a-z]{2,}\b`)

// checkSettings reports on settings that are valid, but may not be what was meant.
func (d *Doctor) checkSettings() []Finding {
	findings := []Finding{d.checkClientSecret()}
	findings = append(findings, settingsWarnings(d.Settings)...)
	if !contactPattern().MatchString(d.Settings.UserAgent) {
		findings = append(findings, warned("settings",
			"HARVEST_USER_AGENT has no contact, which Harvest asks for",
			"Set it to a name and an e-mail address or a link, such as: Acme timesheets (platform@example.com)"))
	}
	if d.Settings.ShutdownTimeout <= refresh.CallTimeout {
		findings = append(findings, warned("settings",
			"PROXY_SHUTDOWN_TIMEOUT is shorter than a slow refresh, so a shutdown can lose a grant",
			"Unset it, or make it at least 45s."))
	}
	if d.Settings.PublicURL != "" {
		redirectURL := strings.TrimRight(d.Settings.PublicURL, "/") + "/callback"
		findings = append(findings, passed("connect", "the application's redirect URL at Harvest must be "+redirectURL))
	}
	return findings
}

func settingsWarnings(s *settings.Settings) (findings []Finding) {
	warnings := s.Warnings
	for _, name := range slices.Sorted(maps.Keys(warnings)) {
		findings = append(findings, warned("settings", name+" "+warnings[name], "Correct "+name+", if that is a mistake."))
	}
	return findings
}

func (d *Doctor) checkClientSecret() Finding {
	if d.Settings.ClientSecret.Empty() {
		return warned("settings",
			"there is no client secret, so no token can be refreshed",
			"Set HARVEST_CLIENT_ID and HARVEST_CLIENT_SECRET.")
	}
	return passed("settings", "valid, for API "+d.Settings.APIVersion.Name)
}

// checkHarvest checks that Harvest responds at origin, which comes from the named setting.
func (d *Doctor) checkHarvest(ctx context.Context, setting, origin, path string) Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := d.Harvest.Ping(ctx, origin+path); err != nil {
		return failed("harvest", origin+": "+err.Error(), "Check "+setting+", HTTPS_PROXY, DNS and the network policy.")
	}
	return passed("harvest", origin+" responds")
}
