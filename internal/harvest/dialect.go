// Package harvest says what Harvest is: its two dialects, its OAuth calls and
// its account lookup.
package harvest

import (
	"net/http"
	"strings"
	"time"
)

// APIOrigin is where both dialects serve their API.
const APIOrigin = "https://api." + Domain

// Where a request carries its token and its account, besides the Authorization header.
const (
	TokenParam    = "access_token"
	AccountParam  = "account_id"
	AccountHeader = "Harvest-Account-Id"
)

// RequestIDHeader is where Harvest gives its own name for a call.
const RequestIDHeader = "X-Request-Id"

// A Dialect is everything that differs between Harvest's API versions.
type Dialect struct {
	Name string
	// AuthOrigin serves the consent page, TokenPath and AccountsPath.
	AuthOrigin string
	TokenPath  string
	// AccountsPath lists a token's accounts. It is empty where a token
	// belongs to one company, so that requests name no account.
	AccountsPath string
	// WhoAmIPath, on the API's origin, names a token's owner.
	WhoAmIPath string
	// CompanyDomain, if set, has a subdomain for each company, at which only
	// that company can authorize.
	CompanyDomain string
	// PKCE ties each code to the browser that asked for it.
	PKCE bool
	// PathPrefixes are the interchangeable spellings of the API's root.
	PathPrefixes []string
	// TokenLife is assumed when a token reply states none.
	TokenLife time.Duration
	// TokenInQuery is where Harvest's own examples put the access token.
	TokenInQuery bool
	// NeedsFormat means that every request must state Accept and Content-Type.
	NeedsFormat bool
	// ThrottleStatus, with a Retry-After, says that the rate limit was passed.
	ThrottleStatus int
	// Reports are the segments that mark a path as under the limit for reports.
	Reports []string
}

// NeedsAccount reports whether every request must name an account.
func (d *Dialect) NeedsAccount() bool { return d.AccountsPath != "" }

// CutPrefix splits path into its spelling of the API's root, if any, and the rest.
func (d *Dialect) CutPrefix(path string) (prefix, rest string) {
	for _, prefix := range d.PathPrefixes {
		if rest, ok := strings.CutPrefix(path, prefix); ok && (rest == "" || rest[0] == '/') {
			return prefix, rest
		}
	}
	return "", path
}

var dialects = []Dialect{
	{
		Name:           "v1",
		AuthOrigin:     APIOrigin,
		TokenPath:      "/oauth2/token",
		WhoAmIPath:     "/account/who_am_i",
		CompanyDomain:  Domain,
		TokenLife:      18 * time.Hour,
		TokenInQuery:   true,
		NeedsFormat:    true,
		ThrottleStatus: http.StatusServiceUnavailable,
	},
	{
		Name:           "v2",
		AuthOrigin:     "https://" + IdentityHost,
		TokenPath:      "/api/v2/oauth2/token",
		AccountsPath:   "/api/v2/accounts",
		WhoAmIPath:     "/v2/users/me",
		PKCE:           true,
		PathPrefixes:   []string{"/v2", "/api/v2"},
		TokenLife:      14 * 24 * time.Hour,
		ThrottleStatus: http.StatusTooManyRequests,
		Reports:        []string{"reports"},
	},
}

// DialectNamed returns the dialect "v1" or "v2".
func DialectNamed(name string) (Dialect, bool) {
	for _, d := range dialects {
		if d.Name == name {
			return d, true
		}
	}
	return Dialect{}, false
}
