// Package harvest holds what the proxy knows about Harvest: its hosts, how its two
// API versions differ, and how it asks for a pause. Its Client makes the proxy's own
// calls, which are the OAuth flows and the lookup of a token's owner.
package harvest

import (
	"net/http"
	"strings"
	"time"
)

// APIOrigin is where both API versions serve their API.
const APIOrigin = "https://api." + Domain

// Where a request carries its token and its account, besides the Authorization header.
const (
	TokenParam    = "access_token"
	AccountParam  = "account_id"
	AccountHeader = "Harvest-Account-Id"
)

// RequestIDHeader holds the id that Harvest gives to each request.
const RequestIDHeader = "X-Request-Id"

// An APIVersion is everything that differs between Harvest's API versions.
type APIVersion struct {
	// Name is "v1" or "v2".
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
	// PKCE means that the consent flow uses PKCE, which ties each code to the browser that asked for it.
	PKCE bool
	// PathPrefixes are the interchangeable spellings of the API's root.
	PathPrefixes []string
	// TokenLife is assumed when a token response states none.
	TokenLife time.Duration
	// TokenInQuery means that Harvest's own examples put the access token in the query, and not in a header.
	TokenInQuery bool
	// NeedsFormat means that every request must state Accept and Content-Type.
	NeedsFormat bool
	// ThrottleStatus, with a Retry-After, says that the rate limit was exceeded.
	ThrottleStatus int
	// Reports are the path segments that put a request under the rate limit for reports.
	Reports []string
}

// NeedsAccount reports whether every request must name an account.
func (v *APIVersion) NeedsAccount() bool { return v.AccountsPath != "" }

// CutPrefix splits path into its spelling of the API's root, if any, and the rest.
func (v *APIVersion) CutPrefix(path string) (prefix, rest string) {
	for _, prefix := range v.PathPrefixes {
		if rest, ok := strings.CutPrefix(path, prefix); ok && (rest == "" || rest[0] == '/') {
			return prefix, rest
		}
	}
	return "", path
}

var apiVersions = []APIVersion{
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

// APIVersionNamed returns the API version "v1" or "v2".
func APIVersionNamed(name string) (APIVersion, bool) {
	for _, v := range apiVersions {
		if v.Name == name {
			return v, true
		}
	}
	return APIVersion{}, false
}
