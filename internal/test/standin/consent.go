package standin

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

// A code is an authorization code that has not been used.
type code struct {
	person                 *person
	redirectURL, challenge string
}

// A consent is the consent page, and the codes that it has given out.
type consent struct {
	options Options
	app     *application
	tokens  *ledger

	mu    sync.Mutex
	login *person
	codes map[string]*code
}

// LogIn says who is at the consent page from now on, and which accounts they have.
func (c *consent) LogIn(name string, accounts ...Account) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.login = &person{name: name, accounts: append([]Account{}, accounts...)}
}

// consentFault says what is wrong with a request for consent, if anything.
func (c *consent) consentFault(query url.Values) string {
	kind := query.Get("response_type")
	switch {
	case query.Get("client_id") != c.app.ClientID:
		return "The client id is not known."
	case !strings.HasPrefix(query.Get("redirect_uri"), "http"):
		return "The redirect URL is missing."
	case kind != "code" && kind != "token":
		return "The response type must be code or token."
	case kind == "code" && !c.options.V1 && !c.options.PKCEOptional && query.Get("code_challenge_method") != "S256":
		return "A PKCE challenge is required."
	}
	return ""
}

func (c *consent) askConsent(w http.ResponseWriter, r *http.Request) {
	if fault := c.consentFault(r.URL.Query()); fault != "" {
		http.Error(w, fault, http.StatusBadRequest)
		return
	}
	c.mu.Lock()
	name := c.login.name
	c.mu.Unlock()
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	fmt.Fprintf(w, `<!doctype html>
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Stand-in Harvest</title>
<body style="font: 1rem/1.5 system-ui; max-width: 30rem; margin: 12vh auto; padding: 1rem">
<h1>Stand-in Harvest</h1>
<p>This is not the real Harvest. You are signed in as %s, and an application asks to act for you.</p>
<form method="post">
<button id="allow" name="answer" value="allow">Authorize</button>
<button id="deny" name="answer" value="deny">Deny</button>
</form>
`, html.EscapeString(name))
}

func (c *consent) takeConsent(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	if fault := c.consentFault(query); fault != "" {
		http.Error(w, fault, http.StatusBadRequest)
		return
	}
	implicit := query.Get("response_type") == "token"
	answer := url.Values{"state": {query.Get("state")}}
	if r.PostFormValue("answer") == "allow" {
		c.grant(answer, query, implicit)
	} else {
		answer.Set("error", "access_denied")
	}
	separator := "?"
	if implicit {
		separator = "#"
	}
	http.Redirect(w, r, query.Get("redirect_uri")+separator+answer.Encode(), http.StatusFound)
}

func (c *consent) grant(answer, query url.Values, implicit bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.options.V1 {
		var scopes []string
		for _, account := range c.login.accounts {
			scopes = append(scopes, fmt.Sprint(account.Product, ":", account.ID))
		}
		answer.Set("scope", strings.Join(scopes, " "))
	}
	if implicit {
		tokens := c.tokens.issue(c.login, false)
		answer.Set("access_token", tokens.AccessToken)
		answer.Set("token_type", tokens.TokenType)
		answer.Set("expires_in", strconv.FormatInt(tokens.ExpiresIn, 10))
		return
	}
	value := c.tokens.newSecret(c.login.name)
	c.codes[value] = &code{c.login, query.Get("redirect_uri"), query.Get("code_challenge")}
	answer.Set("code", value)
}

func (c *consent) exchange(form url.Values) (_ Tokens, ok bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	given := c.codes[form.Get("code")]
	delete(c.codes, form.Get("code"))
	proof := sha256.Sum256([]byte(form.Get("code_verifier")))
	if given == nil || given.redirectURL != form.Get("redirect_uri") || given.challenge != "" && given.challenge != base64.RawURLEncoding.EncodeToString(proof[:]) {
		return Tokens{}, false
	}
	return c.tokens.issue(given.person, true), true
}
