package fake

import (
	"net/http"
	"strings"
)

func (h *Harvest) tokenEndpoint(w http.ResponseWriter, r *http.Request) {
	if !parseForm(r) {
		writeOAuthError(w, http.StatusBadRequest, "invalid_request", "The body must be a form.")
		return
	}
	rightClient := r.PostForm.Get("client_id") == h.ClientID && r.PostForm.Get("client_secret") == h.ClientSecret
	switch {
	case r.UserAgent() == "":
		writeOAuthError(w, http.StatusBadRequest, "invalid_request", "A User-Agent is required.")
	case r.Header.Get("Authorization") != "" || !rightClient:
		writeOAuthError(w, http.StatusUnauthorized, "invalid_client", "The client's id and secret must be right, and in the body.")
	case r.PostForm.Get("grant_type") == "refresh_token":
		tokens, ok := h.refresh(r.PostForm.Get("refresh_token"))
		writeTokens(w, tokens, ok)
	case r.PostForm.Get("grant_type") == "authorization_code":
		tokens, ok := h.exchange(r.PostForm)
		writeTokens(w, tokens, ok)
	default:
		writeOAuthError(w, http.StatusBadRequest, "unsupported_grant_type", "That grant type is not known.")
	}
}

// parseForm fills in r.PostForm, and reports whether the body is a valid form.
func parseForm(r *http.Request) bool {
	if !strings.HasPrefix(r.Header.Get("Content-Type"), "application/x-www-form-urlencoded") {
		return false
	}
	return r.ParseForm() == nil
}

func writeTokens(w http.ResponseWriter, tokens Tokens, granted bool) {
	if granted {
		writeJSON(w, http.StatusOK, tokens)
	} else {
		writeOAuthError(w, http.StatusBadRequest, "invalid_grant", "The code or token is wrong, used or expired.")
	}
}

// bearer returns the access token of a request that carries exactly one, in its query or a header, or else "".
func bearer(r *http.Request) string {
	tokens := r.URL.Query()["access_token"]
	for _, header := range r.Header["Authorization"] {
		token, ok := strings.CutPrefix(header, "Bearer ")
		if !ok {
			return ""
		}
		tokens = append(tokens, token)
	}
	if len(tokens) != 1 {
		return ""
	}
	return tokens[0]
}

func writeInvalidToken(w http.ResponseWriter) {
	writeOAuthError(w, http.StatusUnauthorized, "invalid_token", "The access token is expired, revoked or malformed.")
}

type user struct {
	ID        int64  `json:"id"`
	FirstName string `json:"first_name"`
	LastName  string `json:"last_name"`
	Email     string `json:"email"`
}

func (p *person) user() user {
	return user{ID: 1, FirstName: p.name, LastName: "Example", Email: p.email()}
}

func (h *Harvest) listAccounts(w http.ResponseWriter, r *http.Request) {
	p := h.owner(bearer(r))
	switch {
	case r.UserAgent() == "":
		writeMessage(w, http.StatusBadRequest, "A User-Agent is required.")
	case p == nil || r.URL.Query().Has("access_token"):
		writeInvalidToken(w)
	default:
		writeJSON(w, http.StatusOK, struct {
			User     user      `json:"user"`
			Accounts []Account `json:"accounts"`
		}{User: p.user(), Accounts: p.accounts})
	}
}
