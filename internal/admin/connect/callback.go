package connect

import (
	"context"
	"fmt"
	"net/http"
	"net/url"
	"strings"
	"time"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/tokenstore"
)

const (
	maxFormSize     = 16 << 10
	exchangeTimeout = 20 * time.Second
)

// callback serves every request that follows the consent page:
//   - In the code flow, Harvest's redirect has its response in the query.
//   - In the implicit flow, the response is in the fragment, which a server never sees. That GET is given a
//     page whose script posts the fragment back.
//   - A POST with "resume" comes from a page that has asked the person something.
func (h *handler) callback(w http.ResponseWriter, r *http.Request) error {
	params := readCallbackParams(w, r)
	mayHaveFragment := r.Method == http.MethodGet && params.wellFormed && !params.hasOAuthResponse()
	if mayHaveFragment && hasAttemptCookie(r) {
		writeScreen(w, screen{status: http.StatusOK, title: "Connecting…", form: fragmentForm(params.Get("scope"))})
		return nil
	}

	a, found := findAttempt(r, params.Get("state"))
	if !found {
		return callbackWithoutAttempt(w, r, params)
	}
	invitation, err := h.links.invitation(r.Context(), a)
	if err != nil {
		return err
	}
	auth, err := h.authorize(r, a, invitation, params)
	if err == nil {
		err = h.finish(w, r, connection{
			attempt:         a,
			invitation:      invitation,
			auth:            auth,
			chosenAccountID: params.Get("account"),
		})
	}
	if err != nil {
		return fmt.Errorf("user %s: %w", invitation.User, err)
	}
	return nil
}

// callbackWithoutAttempt chooses the page for a browser that has no cookie for the callback's state.
func callbackWithoutAttempt(w http.ResponseWriter, r *http.Request, params callbackParams) error {
	if isReload(r, params) {
		writeScreen(w, screen{
			status: http.StatusOK,
			title:  "Connected",
			text:   "You are already connected, and can close this page.",
		})
		return nil
	}
	if err := params.check(); err != nil {
		return err
	}
	return errUnknownAttempt
}

// isReload reports whether the browser is back at the page that said that it is connected. That page's
// script removes the parameters from its address, so a reload may have none.
func isReload(r *http.Request, params callbackParams) bool {
	done, err := r.Cookie(doneCookie)
	if err != nil {
		return false
	}
	return params.Get("state") == done.Value || !params.hasOAuthResponse()
}

// authorize returns a's tokens: the pending ones if the person has posted a form, and otherwise new ones.
func (h *handler) authorize(r *http.Request, a attempt, invitation Invitation, params callbackParams) (authorization, error) {
	ctx := r.Context()
	if r.Method == http.MethodPost && params.Has("resume") {
		return h.links.loadPending(ctx, a)
	}
	// The state works once, even if Harvest has refused.
	if err := h.links.consumeState(ctx, a); err != nil {
		return authorization{}, err
	}
	if err := params.check(); err != nil {
		return authorization{}, err
	}
	return h.obtainTokens(ctx, h.consent(a, invitation), params)
}

// obtainTokens gets the tokens from Harvest's response. It accepts only the flow that the link was made for.
func (h *handler) obtainTokens(ctx context.Context, consent harvest.Consent, params callbackParams) (authorization, error) {
	auth := authorization{Scope: params.Get("scope")}
	accessToken := params.credential("access_token")
	code := params.credential("code")
	switch {
	case consent.Implicit && accessToken != "":
		auth.Token = h.harvest.APIVersion.Token(url.Values{
			"access_token": {accessToken},
			"expires_in":   params.Values["expires_in"],
		})
	case !consent.Implicit && code != "":
		ctx, cancel := context.WithTimeout(ctx, exchangeTimeout)
		defer cancel()
		token, err := h.harvest.Exchange(ctx, consent, code)
		if err != nil {
			return authorization{}, fmt.Errorf("%w: %w", errExchangeFailed, err)
		}
		auth.Token = token
	default:
		return authorization{}, errMalformed
	}
	// Tokens that could not be stored are refused before they are sent to Harvest or the person is asked anything.
	if _, err := tokenstore.NewGrant(auth.Token, ""); err != nil {
		return authorization{}, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return auth, nil
}

// callbackParams are the parameters of a callback that could be parsed.
type callbackParams struct {
	url.Values
	// wellFormed is set if all of them could be.
	wellFormed bool
}

// readCallbackParams parses the query of a GET. For a POST, it parses the form and the fragment in it.
func readCallbackParams(w http.ResponseWriter, r *http.Request) callbackParams {
	if r.Method != http.MethodPost {
		values, err := url.ParseQuery(r.URL.RawQuery)
		return callbackParams{Values: values, wellFormed: err == nil}
	}
	r.Body = http.MaxBytesReader(w, r.Body, maxFormSize)
	formErr := r.ParseForm()
	values, fragmentErr := url.ParseQuery(r.PostForm.Get("fragment"))
	for name, posted := range r.PostForm {
		values[name] = append(values[name], posted...)
	}
	return callbackParams{Values: values, wellFormed: formErr == nil && fragmentErr == nil}
}

// hasOAuthResponse reports whether the parameters have any part of Harvest's response.
func (p callbackParams) hasOAuthResponse() bool {
	return p.Has("state") || p.Has("error") || p.Has("code")
}

// check returns the error to show if the parameters hold a refusal or are malformed.
func (p callbackParams) check() error {
	switch {
	case p.Get("error") == "access_denied":
		return errDenied
	case p.Has("error"):
		return errRefused
	case !p.wellFormed:
		return errMalformed
	default:
		return nil
	}
}

// credential returns a code or a token. These may hold "+" and never hold a space, so a space is a "+"
// that was not escaped.
func (p callbackParams) credential(name string) string {
	return strings.ReplaceAll(p.Get(name), " ", "+")
}
