// Package fake is a fake Harvest, for the tests and the sandbox. It serves the API,
// the OAuth endpoints and the consent page on loopback. It is as strict as Harvest
// is known to be, and shares no code with the proxy, so that the two cannot agree
// on a mistake.
package fake

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"time"
)

// Options picks the API version, and has a switch for each thing that is not known
// about the real Harvest. The zero value is v2, with the harshest choice for each.
type Options struct {
	// V1 serves API v1.
	V1 bool
	// TokenLife is how long an access token lasts. Zero means the API version's default.
	TokenLife time.Duration
	// Limit and ReportsLimit are Harvest's own if zero. Unlimited lifts both, for
	// a test that needs more calls than Harvest would take.
	Limit, ReportsLimit Limit
	Unlimited           bool

	// NoNewRefreshToken leaves the refresh token out of a refresh's response, and keeps the old one valid.
	NoNewRefreshToken bool
	// OldRefreshTokenLives lets a spent refresh token be used again.
	OldRefreshTokenLives bool
	// ReuseForgiven only refuses a second use of a spent refresh token. Otherwise
	// that also revokes every later token of the authorization, as RFC 9700 advises.
	ReuseForgiven bool
	// OldAccessTokenLives lets an access token outlive its refresh.
	OldAccessTokenLives bool
	// RealLinks starts links with Harvest's real origin, as they would behind a gateway.
	RealLinks bool
	// LinksOmitToken keeps access_token out of the parameters that links echo.
	LinksOmitToken bool
	// PKCEOptional lets a v2 code be asked for without a challenge.
	PKCEOptional bool
	// LimitPerToken counts calls for each token, and not for each account.
	LimitPerToken bool
}

// A Harvest is a running fake. It routes calls to its parts, each of which guards its own state.
type Harvest struct {
	// APIURL and AuthURL are its origins. On v1 they are the same.
	APIURL, AuthURL string

	*application
	*tokenStore
	*consentPage
	*limiter
	*timesheet
	tokenCalls, apiCalls, accountLookups endpoint

	options Options
	version apiVersion
	servers []*httptest.Server
}

// An application is the one OAuth application that is registered.
type application struct{ ClientID, ClientSecret string }

// An apiVersion is what differs between v1 and v2, apart from their API routes.
type apiVersion struct {
	name             string
	tokenPath        string
	accessTokenLife  time.Duration
	refreshTokenLife time.Duration
}

var (
	version1 = apiVersion{
		name:             "v1",
		tokenPath:        "/oauth2/token",
		accessTokenLife:  64799 * time.Second,
		refreshTokenLife: 30 * 24 * time.Hour,
	}
	version2 = apiVersion{
		name:             "v2",
		tokenPath:        "/api/v2/oauth2/token",
		accessTokenLife:  14 * 24 * time.Hour,
		refreshTokenLife: 365 * 24 * time.Hour,
	}
)

// Start starts a fake Harvest. Close stops it.
func Start(options Options) *Harvest {
	version := version2
	if options.V1 {
		version = version1
	}
	tokens := newTokenStore(options, version)
	app := &application{ClientID: randomToken(), ClientSecret: tokens.newSecret("")}
	h := &Harvest{
		application: app,
		tokenStore:  tokens,
		consentPage: newConsentPage(options, app, tokens),
		limiter:     &limiter{options: options, windows: map[string]*window{}},
		timesheet:   newTimesheet(),
		options:     options,
		version:     version,
	}

	api := http.NewServeMux()
	if options.V1 {
		api.Handle("/", h.apiCalls.wrap(h.v1Handler()))
		h.addOAuthRoutes(api)
		h.APIURL = h.listen(api)
		h.AuthURL = h.APIURL
		return h
	}
	api.Handle("/", h.apiCalls.wrap(h.v2Handler()))
	auth := http.NewServeMux()
	auth.Handle("GET /api/v2/accounts", h.accountLookups.wrap(http.HandlerFunc(h.listAccounts)))
	h.addOAuthRoutes(auth)
	h.APIURL = h.listen(api)
	h.AuthURL = h.listen(auth)
	return h
}

func (h *Harvest) addOAuthRoutes(mux *http.ServeMux) {
	mux.Handle("POST "+h.version.tokenPath, h.tokenCalls.wrap(http.HandlerFunc(h.tokenEndpoint)))
	mux.HandleFunc("GET /oauth2/authorize", h.showConsent)
	mux.HandleFunc("POST /oauth2/authorize", h.submitConsent)
}

// listen serves handler on a free loopback port, and returns its URL.
func (h *Harvest) listen(handler http.Handler) string {
	server := httptest.NewServer(handler)
	h.servers = append(h.servers, server)
	return server.URL
}

func (h *Harvest) linkOrigin() string {
	if h.options.RealLinks {
		return "https://api.harvestapp.com"
	}
	return h.APIURL
}

// Close stops the fake, and cuts off the calls that are under way.
func (h *Harvest) Close() {
	for _, server := range h.servers {
		server.CloseClientConnections()
		server.Close()
	}
}

// Environ returns the settings that point a proxy at the fake.
func (h *Harvest) Environ() []string {
	return []string{
		"HARVEST_API_VERSION=" + h.version.name,
		"HARVEST_UPSTREAM_URL=" + h.APIURL,
		"HARVEST_AUTH_URL=" + h.AuthURL,
		"HARVEST_CLIENT_ID=" + h.ClientID,
		"HARVEST_CLIENT_SECRET=" + h.ClientSecret,
	}
}

// InterceptTokenCalls puts i before the token endpoint. Nil takes it away.
func (h *Harvest) InterceptTokenCalls(i Interceptor) { h.tokenCalls.intercept(i) }

// InterceptAPICalls puts i before the API. Nil takes it away.
func (h *Harvest) InterceptAPICalls(i Interceptor) { h.apiCalls.intercept(i) }

// InterceptAccountLookups puts i before v2's account list. Nil takes it away.
func (h *Harvest) InterceptAccountLookups(i Interceptor) { h.accountLookups.intercept(i) }

// TokenCalls counts the requests that have come to the token endpoint.
func (h *Harvest) TokenCalls() int { return h.tokenCalls.count() }

// APICalls counts the requests that have come to the API.
func (h *Harvest) APICalls() int { return h.apiCalls.count() }

// AccountLookups counts the requests that have come to the account list.
func (h *Harvest) AccountLookups() int { return h.accountLookups.count() }

func writeJSON[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json; charset=utf-8")
	w.WriteHeader(status)
	// Like Harvest's, this encoder writes "&" as \u0026. It fails only if the client has gone.
	_ = json.NewEncoder(w).Encode(body)
}

func writeOAuthError(w http.ResponseWriter, status int, code, description string) {
	writeJSON(w, status, map[string]string{"error": code, "error_description": description})
}

func writeMessage(w http.ResponseWriter, status int, message string) {
	writeJSON(w, status, map[string]string{"message": message})
}
