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
)

// A code is an authorization code that has not been used.
type code struct {
	person                 *person
	redirectURL, challenge string
}

// LogIn says who is at the consent page from now on, and which accounts they have.
func (h *Harvest) LogIn(name string, accounts ...Account) {
	h.locked(func() { h.login = &person{name: name, accounts: append([]Account{}, accounts...)} })
}

// consentFault says what is wrong with a request for consent, if anything.
func (h *Harvest) consentFault(query url.Values) string {
	kind := query.Get("response_type")
	switch {
	case query.Get("client_id") != h.ClientID:
		return "The client id is not known."
	case !strings.HasPrefix(query.Get("redirect_uri"), "http"):
		return "The redirect URL is missing."
	case kind != "code" && kind != "token":
		return "The response type must be code or token."
	case kind == "code" && !h.options.V1 && !h.options.PKCEOptional && query.Get("code_challenge_method") != "S256":
		return "A PKCE challenge is required."
	}
	return ""
}

func (h *Harvest) askConsent(w http.ResponseWriter, r *http.Request) {
	if fault := h.consentFault(r.URL.Query()); fault != "" {
		http.Error(w, fault, http.StatusBadRequest)
		return
	}
	var name string
	h.locked(func() { name = h.login.name })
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

func (h *Harvest) takeConsent(w http.ResponseWriter, r *http.Request) {
	query := r.URL.Query()
	if fault := h.consentFault(query); fault != "" {
		http.Error(w, fault, http.StatusBadRequest)
		return
	}
	implicit := query.Get("response_type") == "token"
	answer := url.Values{"state": {query.Get("state")}}
	if r.PostFormValue("answer") == "allow" {
		h.locked(func() { h.grant(answer, query, implicit) })
	} else {
		answer.Set("error", "access_denied")
	}
	separator := "?"
	if implicit {
		separator = "#"
	}
	http.Redirect(w, r, query.Get("redirect_uri")+separator+answer.Encode(), http.StatusFound)
}

func (h *Harvest) grant(answer, query url.Values, implicit bool) {
	if !h.options.V1 {
		var scopes []string
		for _, account := range h.login.accounts {
			scopes = append(scopes, fmt.Sprint(account.Product, ":", account.ID))
		}
		answer.Set("scope", strings.Join(scopes, " "))
	}
	if implicit {
		tokens := h.issue(h.login, false)
		answer.Set("access_token", tokens.AccessToken)
		answer.Set("token_type", tokens.TokenType)
		answer.Set("expires_in", strconv.FormatInt(tokens.ExpiresIn, 10))
		return
	}
	value := h.newSecret(h.login.name)
	h.codes[value] = &code{h.login, query.Get("redirect_uri"), query.Get("code_challenge")}
	answer.Set("code", value)
}

func (h *Harvest) exchange(form url.Values) (_ Tokens, ok bool) {
	h.mu.Lock()
	defer h.mu.Unlock()
	c := h.codes[form.Get("code")]
	delete(h.codes, form.Get("code"))
	proof := sha256.Sum256([]byte(form.Get("code_verifier")))
	if c == nil || c.redirectURL != form.Get("redirect_uri") || c.challenge != "" && c.challenge != base64.RawURLEncoding.EncodeToString(proof[:]) {
		return Tokens{}, false
	}
	return h.issue(c.person, true), true
}
