// Package doctor checks the proxy's surroundings, and says how to fix what it
// finds. It changes no grant, and sends Harvest no credential.
package doctor

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/lazy"
	"harvest-proxy/internal/settings"
	"harvest-proxy/tokenstore"
)

// A Level is how bad a finding is.
type Level string

// The levels. A warning is a risk that a deployment may choose to take.
const (
	OK      Level = "ok"
	Warning Level = "warning"
	Problem Level = "problem"
)

// A Finding is the result of one check. All but OK ones have a Fix.
type Finding struct {
	Check  string `json:"check"`
	Level  Level  `json:"level"`
	Detail string `json:"detail"`
	Fix    string `json:"fix,omitempty"`
}

const checkTimeout = 5 * time.Second

// A Doctor examines one set of settings, and what they point at.
type Doctor struct {
	Settings *settings.Settings
	Redis    redis.UniversalClient
	Store    *tokenstore.Store
	Harvest  *harvest.Client
}

// Examine makes every check that can be made.
func (d *Doctor) Examine(ctx context.Context) []Finding {
	findings := append([]Finding{d.client()}, d.doubts()...)
	if public := d.Settings.PublicURL; public != "" {
		findings = append(findings, Finding{"connect", OK, "the application's redirect URL at Harvest must be " + strings.TrimRight(public, "/") + "/callback", ""})
	}
	ofRedis, reachable := d.redis(ctx)
	if findings = append(findings, ofRedis...); reachable {
		findings = append(findings, d.keys(ctx))
		findings = append(findings, d.board(ctx)...)
	}
	dialect := d.Harvest.Dialect
	findings = append(findings, d.answers(ctx, "HARVEST_UPSTREAM_URL", d.Harvest.APIURL, dialect.WhoAmIPath))
	if d.Harvest.AuthURL != d.Harvest.APIURL {
		findings = append(findings, d.answers(ctx, "HARVEST_AUTH_URL", d.Harvest.AuthURL, dialect.AccountsPath))
	}
	return findings
}

func (d *Doctor) client() Finding {
	if d.Settings.ClientSecret.Empty() {
		return Finding{"settings", Warning, "there is no client secret, so no token can be refreshed", "Set HARVEST_CLIENT_ID and HARVEST_CLIENT_SECRET."}
	}
	return Finding{"settings", OK, "valid, for API " + d.Settings.Dialect.Name, ""}
}

// contact is an e-mail address or a link.
var contact = lazy.Compile(`\S@\S+\.\S|https?://\S|www\.\S|\([\w-]+(\.[\w-]+)*\.[a-z]{2,}\b`)

func (d *Doctor) doubts() (findings []Finding) {
	doubts := d.Settings.Doubts
	for _, name := range slices.Sorted(maps.Keys(doubts)) {
		findings = append(findings, Finding{"settings", Warning, name + " " + doubts[name], "Correct " + name + ", if that is a slip."})
	}
	if !contact().MatchString(d.Settings.UserAgent) {
		findings = append(findings, Finding{
			"settings", Warning, "HARVEST_USER_AGENT has no contact, which Harvest asks for",
			"Set it to a name and an e-mail address or a link, such as: Acme timesheets (platform@example.com)",
		})
	}
	return findings
}

func (d *Doctor) answers(ctx context.Context, setting, origin, path string) Finding {
	ctx, cancel := context.WithTimeout(ctx, checkTimeout)
	defer cancel()
	if err := d.Harvest.Ping(ctx, origin+path); err != nil {
		return Finding{"harvest", Problem, fmt.Sprint(origin, ": ", err), "Check " + setting + ", HTTPS_PROXY, DNS and the network policy."}
	}
	return Finding{"harvest", OK, origin + " answers", ""}
}

// keys opens a sample of the records.
func (d *Doctor) keys(ctx context.Context) Finding {
	const sample = 1000
	var seen int
	var unreadable []string
	for cursor := ""; seen < sample; {
		page, next, err := d.Store.List(ctx, cursor)
		if err != nil {
			return failed("keys", "the grants cannot be listed", err)
		}
		for _, grant := range page {
			if seen++; grant.State == tokenstore.Unreadable {
				unreadable = append(unreadable, grant.User)
			}
		}
		if cursor = next; cursor == "" {
			break
		}
	}
	switch keys := d.Settings.Keys(); {
	case len(unreadable) > 0:
		return Finding{
			"keys", Problem, fmt.Sprintf("%d of %d records tried do not open", len(unreadable), seen),
			"Add the key that sealed them to PROXY_ENCRYPTION_KEYS. `harvest-proxy grants show USER` gives the reason for one, such as " + unreadable[0] + ".",
		}
	case len(keys) == 0 || keys[0] == nil:
		return Finding{"keys", Warning, "grants are stored unsealed", "Set PROXY_ENCRYPTION_KEYS to a key from `harvest-proxy keygen`, in the steps of docs/redis.md."}
	default:
		return Finding{"keys", OK, fmt.Sprintf("grants are sealed, and all %d records tried open", seen), ""}
	}
}
