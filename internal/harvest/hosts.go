package harvest

import (
	"regexp"
	"strings"

	"harvest-proxy/internal/lazy"
)

// Harvest's own names. The API host and each company's host are directly below Domain.
const (
	Domain       = "harvestapp.com"
	IdentityHost = "id.getharvest.com"
)

var belowDomain = lazy.Compile(`^[a-z0-9][a-z0-9-]{0,62}\.` + regexp.QuoteMeta(Domain) + `$`)

// OwnHost returns host in its plain spelling if it is one of Harvest's own names, or else "".
func OwnHost(host string) string {
	if host = strings.ToLower(strings.TrimSuffix(host, ".")); host == IdentityHost || belowDomain().MatchString(host) {
		return host
	}
	return ""
}

// TokenPaths are where clients refresh, in either dialect, and below a base URL that ends in /v2.
var TokenPaths = []string{"/oauth2/token", "/api/v2/oauth2/token", "/api/v1/oauth2/token", "/v2/oauth2/token"}

// AccountsPaths are the spellings of v2's list of a token's accounts.
var AccountsPaths = []string{"/api/v2/accounts", "/api/v1/accounts", "/v2/accounts"}
