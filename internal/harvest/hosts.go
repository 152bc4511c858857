package harvest

import (
	"regexp"
	"strings"

	"harvest-proxy/internal/base/text"
)

// These are Harvest's own host names. The API host and each company's host are directly below Domain.
const (
	Domain       = "harvestapp.com"
	IdentityHost = "id.getharvest.com"
)

var subdomainPattern = text.CompileLazily(`^[a-z0-9][a-z0-9-]{0,62}\.` + regexp.QuoteMeta(Domain) + `$`)

// OwnHost returns host in lower case and without a final dot if it is one of Harvest's own, or else "".
func OwnHost(host string) string {
	host = strings.ToLower(strings.TrimSuffix(host, "."))
	if host == IdentityHost || subdomainPattern().MatchString(host) {
		return host
	}
	return ""
}

// TokenPaths are the paths at which client libraries refresh a token, in either API version.
// The last is what a library makes of a base URL that ends in /v2.
var TokenPaths = []string{"/oauth2/token", "/api/v2/oauth2/token", "/api/v1/oauth2/token", "/v2/oauth2/token"}

// AccountsPaths are the spellings of v2's list of a token's accounts.
var AccountsPaths = []string{"/api/v2/accounts", "/api/v1/accounts", "/v2/accounts"}
