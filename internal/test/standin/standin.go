// Package standin is a stand-in for Harvest, for the tests and the sandbox. It
// is as strict as Harvest is known to be, and shares no code with the proxy, so
// that the two cannot agree on a mistake.
package standin

import (
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"time"
)

// Options picks the dialect, and answers each thing that is not known about
// Harvest. The zero value is v2 with the harshest answers.
type Options struct {
	// V1 serves the v1 dialect.
	V1 bool
	// TokenLife is how long an access token lasts. Zero is the dialect's own.
	TokenLife time.Duration
	// Limit and ReportsLimit are Harvest's own if zero. Unlimited lifts both, for
	// a test that needs more calls than Harvest would take.
	Limit, ReportsLimit Limit
	Unlimited           bool

	// NoNewRefreshToken leaves the refresh token out of a refresh's reply, and alive.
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
	// LimitPerToken counts each token's calls apart, not each account's.
	LimitPerToken bool
}

// A Harvest is a running stand-in, on loopback. It routes calls to its parts, each of which guards its own state.
type Harvest struct {
	// APIURL and AuthURL are its origins. On v1 they are the same.
	APIURL, AuthURL string

	*application
	*ledger
	*consent
	*limiter
	*timesheet
	tokenCalls, apiCalls, accountLookups endpoint

	options Options
	dialect dialect
	servers []*httptest.Server
}

// An application is the one OAuth application that is registered.
type application struct{ ClientID, ClientSecret string }

// A dialect is what differs between the versions outside their API routes.
type dialect struct {
	tokenPath   string
	tokenLife   time.Duration
	refreshLife time.Duration
}

// Start starts a stand-in. Close stops it.
func Start(options Options) *Harvest {
	d := dialect{"/api/v2/oauth2/token", 14 * 24 * time.Hour, 365 * 24 * time.Hour}
	if options.V1 {
		d = dialect{"/oauth2/token", 64799 * time.Second, 30 * 24 * time.Hour}
	}
	tokens := newLedger(options, d)
	app := &application{randomToken(), tokens.newSecret("")}
	h := &Harvest{
		application: app,
		ledger:      tokens,
		consent: &consent{
			options: options, app: app, tokens: tokens,
			login: &person{name: "bob", accounts: []Account{DefaultAccount}}, codes: map[string]*code{},
		},
		limiter:   &limiter{options: options, tallies: map[string]*tally{}},
		timesheet: newTimesheet(),
		options:   options,
		dialect:   d,
	}

	api, auth := http.NewServeMux(), http.NewServeMux()
	if options.V1 {
		auth = api
		api.Handle("/", h.apiCalls.serve(h.v1()))
	} else {
		auth.Handle("GET /api/v2/accounts", h.accountLookups.serve(http.HandlerFunc(h.listAccounts)))
		api.Handle("/", h.apiCalls.serve(h.v2()))
	}
	auth.Handle("POST "+d.tokenPath, h.tokenCalls.serve(http.HandlerFunc(h.tokenEndpoint)))
	auth.HandleFunc("GET /oauth2/authorize", h.askConsent)
	auth.HandleFunc("POST /oauth2/authorize", h.takeConsent)

	h.APIURL = h.listen(api)
	if h.AuthURL = h.APIURL; auth != api {
		h.AuthURL = h.listen(auth)
	}
	return h
}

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

// Close stops the stand-in, and cuts off the calls that are under way.
func (h *Harvest) Close() {
	for _, server := range h.servers {
		server.CloseClientConnections()
		server.Close()
	}
}

// Environ returns the settings that point a proxy at the stand-in.
func (h *Harvest) Environ() []string {
	version := "v2"
	if h.options.V1 {
		version = "v1"
	}
	return []string{
		"HARVEST_API_VERSION=" + version,
		"HARVEST_UPSTREAM_URL=" + h.APIURL, "HARVEST_AUTH_URL=" + h.AuthURL,
		"HARVEST_CLIENT_ID=" + h.ClientID, "HARVEST_CLIENT_SECRET=" + h.ClientSecret,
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
	// Like Harvest's, this encoder writes "&" as \u0026. It fails only if the caller has gone.
	_ = json.NewEncoder(w).Encode(body)
}

func writeOAuthError(w http.ResponseWriter, status int, code, description string) {
	writeJSON(w, status, map[string]string{"error": code, "error_description": description})
}

func writeMessage(w http.ResponseWriter, status int, message string) {
	writeJSON(w, status, map[string]string{"message": message})
}
