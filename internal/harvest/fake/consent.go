package fake

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"html"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
)

// An authCode is an authorization code that has not been used.
type authCode struct {
	person                 *person
	redirectURL, challenge string
}

// A consentPage is the page at which a person authorizes the application, with the codes that it has given out.
type consentPage struct {
	options Options
	app     *application
	tokens  *tokenStore

	mu sync.Mutex
	// signedIn is who is at the page.
	signedIn *person
	codes    map[string]*authCode
}

func newConsentPage(options Options, app *application, tokens *tokenStore) *consentPage {
	return &consentPage{
		options:  options,
		app:      app,
		tokens:   tokens,
		signedIn: &person{name: "bob", accounts: []Account{DefaultAccount}},
		codes:    map[string]*authCode{},
	}
}

// LogIn says who is at the consent page from now on, and which accounts they have.
func (c *consentPage) LogIn(name string, accounts ...Account) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.signedIn = &person{name: name, accounts: append([]Account{}, accounts...)}
}

// checkRequest returns what is wrong with a request for consent, or "".
func (c *consentPage) checkRequest(query url.Values) string {
	responseType := query.Get("response_type")
	needsPKCE := responseType == "code" && !c.options.V1 && !c.options.PKCEOptional
	switch {
	case query.Get("client_id") != c.app.ClientID:
		return "The client id is not known."
	case !strings.HasPrefix(query.Get("redirect_uri"), "http"):
		return "The redirect URL is missing."
	case responseType != "code" && responseType != "token":
		return "The response type must be code or token."
	case needsPKCE && query.Get("code_challenge_method") != "S256":
		return "A PKCE challenge is required."
	}
	return ""
}

func (c *consentPage) showConsent(w http.ResponseWriter, r *http.Request) {
	if problem := c.checkRequest(r.URL.Query()); problem != "" {
		http.Error(w, problem, http.StatusBadRequest)
		return
	}
	c.mu.Lock()
	name := c.signedIn.name
	c.mu.Unlock()
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	fmt.Fprintf(w, `<!doctype html>
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Fake Harvest</title>
<body style="font: 1rem/1.5 system-ui; max-width: 30rem; margin: 12vh auto; padding: 1rem">
<h1>Fake Harvest</h1>
<p>This is not the real Harvest. You are signed in as %s, and an application asks to act for you.</p>
<form method="post">
<button id="allow" name="answer" value="allow">Authorize</button>
<button id="deny" name="answer" value="deny">Deny</button>
</form>
`, html.EscapeString(name))
}

// submitConsent takes the person's choice, and redirects back to the application.
func (c *consentPage) submitConsent(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	if problem := c.checkRequest(query); problem != "" {
		http.Error(w, problem, http.StatusBadRequest)
		return
	}
	implicit := query.Get("response_type") == "token"
	params := url.Values{"state": {query.Get("state")}}
	if r.PostFormValue("answer") == "allow" {
		c.approve(params, query, implicit)
	} else {
		params.Set("error", "access_denied")
	}
	separator := "?"
	if implicit {
		separator = "#"
	}
	http.Redirect(w, r, query.Get("redirect_uri")+separator+params.Encode(), http.StatusFound)
}

// approve adds a code to the redirect's params, or an access token in the implicit flow.
func (c *consentPage) approve(params, query url.Values, implicit bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.options.V1 {
		var scopes []string
		for _, account := range c.signedIn.accounts {
			scopes = append(scopes, fmt.Sprint(account.Product, ":", account.ID))
		}
		params.Set("scope", strings.Join(scopes, " "))
	}
	if implicit {
		tokens := c.tokens.issue(c.signedIn, false)
		params.Set("access_token", tokens.AccessToken)
		params.Set("token_type", tokens.TokenType)
		params.Set("expires_in", strconv.FormatInt(tokens.ExpiresIn, 10))
		return
	}
	code := c.tokens.newSecret(c.signedIn.name)
	c.codes[code] = &authCode{person: c.signedIn, redirectURL: query.Get("redirect_uri"), challenge: query.Get("code_challenge")}
	params.Set("code", code)
}

// exchange issues tokens for a code. Any attempt uses the code up, even one that fails.
func (c *consentPage) exchange(form url.Values) (_ Tokens, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	code := c.codes[form.Get("code")]
	delete(c.codes, form.Get("code"))
	if code == nil || code.redirectURL != form.Get("redirect_uri") {
		return Tokens{}, false
	}
	if code.challenge != "" && code.challenge != pkceChallenge(form.Get("code_verifier")) {
		return Tokens{}, false
	}
	return c.tokens.issue(code.person, true), true
}

func pkceChallenge(verifier string) string {
	sum := sha256.Sum256([]byte(verifier))
	return base64.RawURLEncoding.EncodeToString(sum[:])
}
