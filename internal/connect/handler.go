package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/tokenstore"
)

// A Saver stores the grant that a connection gives.
type Saver interface {
	Put(ctx context.Context, user string, grant tokenstore.Grant) (tokenstore.Status, error)
}

type handler struct {
	links   *Links
	harvest *harvest.Client
	grants  Saver
	log     *slog.Logger
	// base is the public URL's path, and secure whether it is https.
	base   string
	secure bool
}

// Handler serves /connect/{ticket} and /callback.
func Handler(links *Links, client *harvest.Client, grants Saver, log *slog.Logger) http.Handler {
	h := &handler{links: links, harvest: client, grants: grants, log: log}
	if public, err := url.Parse(links.PublicURL); err == nil {
		h.base, h.secure = public.Path, public.Scheme == "https"
	}
	mux := http.NewServeMux()
	mux.Handle("/", h.showing(func(http.ResponseWriter, *http.Request) error { return errNotFound }))
	// An ingress may or may not strip the public URL's path.
	for _, base := range slices.Compact([]string{"", h.base}) {
		mux.Handle("GET "+base+"/connect/{ticket}", h.showing(h.start))
		mux.Handle("GET "+base+"/callback", h.showing(h.callback))
		mux.Handle("POST "+base+"/callback", h.showing(h.callback))
	}
	return mux
}

// showing runs a step, and shows the page that its error stands for.
func (h *handler) showing(step func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		site.Protect(w.Header(), "'none'")
		// A person who closes the tab must not cost us the tokens that are on their way.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), 55*time.Second)
		defer cancel()
		err := step(w, r.WithContext(ctx))
		if err == nil {
			return
		}
		shown, ok := errors.AsType[*pageError](err)
		if !ok {
			shown = errUnavailable
		}
		if shown != errNotFound {
			h.log.Warn("connect failed", "error", err)
		}
		screen{Status: shown.status, Title: shown.title, Text: shown.advice, Failed: true}.write(w)
	}
}

// start sends the browser to Harvest's consent page.
func (h *handler) start(w http.ResponseWriter, r *http.Request) error {
	v := newVisit(r.PathValue("ticket"))
	invitation, err := h.links.open(r.Context(), v)
	if err != nil {
		return err
	}
	h.setCookie(w, v.cookieName(), v.secret.Reveal(), visitLife)
	h.setCookie(w, doneCookie, "", 0)
	http.Redirect(w, r, h.harvest.ConsentURL(h.consent(v, invitation)), http.StatusFound)
	return nil
}

func (h *handler) consent(v visit, invitation Invitation) harvest.Consent {
	return harvest.Consent{RedirectURL: h.links.PublicURL + "/callback", State: v.state, Implicit: invitation.Implicit, Verifier: v.verifier()}
}

// setCookie removes the cookie if it has no life.
func (h *handler) setCookie(w http.ResponseWriter, name, value string, life time.Duration) {
	http.SetCookie(w, &http.Cookie{
		Name: name, Value: value, Path: h.base + "/callback", MaxAge: cmp.Or(int(life/time.Second), -1), HttpOnly: true, Secure: h.secure,
		// Strict would keep it from the way back from Harvest.
		SameSite: http.SameSiteLaxMode,
	})
}

// callback takes Harvest's answer: from the query, from the fragment by way of
// the hand-over page, or parked while the person was asked something.
func (h *handler) callback(w http.ResponseWriter, r *http.Request) error {
	params, wellFormed := callbackParams(w, r)
	if r.Method == http.MethodGet && wellFormed && !params.Has("state") && !params.Has("error") && !params.Has("code") && hasVisit(r) {
		screen{Status: http.StatusOK, Title: "Connecting…", Form: handOverForm, Scope: params.Get("scope")}.write(w)
		return nil
	}
	v, known := visitOf(r, params.Get("state"))
	if !known && isReload(r, params) {
		screen{Status: http.StatusOK, Title: "Connected", Text: "You are already connected, and can close this page."}.write(w)
		return nil
	} else if !known {
		return cmp.Or(refusal(params, wellFormed), error(errVisitUnknown))
	}
	invitation, err := h.links.invitation(r.Context(), v)
	if err != nil {
		return err
	}
	var granted authorization
	if r.Method == http.MethodPost && params.Has("resume") {
		granted, err = h.links.unpark(r.Context(), v)
	} else if err = h.links.comeBack(r.Context(), v); err == nil {
		if err = refusal(params, wellFormed); err == nil {
			granted, err = h.obtain(r.Context(), h.consent(v, invitation), params)
		}
	}
	if err == nil {
		err = h.finish(w, r, connection{v, invitation, granted, params.Get("account")})
	}
	if err != nil {
		return fmt.Errorf("user %s: %w", invitation.User, err)
	}
	return nil
}

// callbackParams returns the parameters that could be read, and whether that was all of them.
func callbackParams(w http.ResponseWriter, r *http.Request) (_ url.Values, wellFormed bool) {
	if r.Method != http.MethodPost {
		params, err := url.ParseQuery(r.URL.RawQuery)
		return params, err == nil
	}
	r.Body = http.MaxBytesReader(w, r.Body, 16<<10)
	formErr := r.ParseForm()
	params, fragmentErr := url.ParseQuery(r.PostForm.Get("fragment"))
	for name, values := range r.PostForm {
		params[name] = append(params[name], values...)
	}
	return params, formErr == nil && fragmentErr == nil
}

// refusal returns the page for a callback that brings nothing to use, or nil.
func refusal(params url.Values, wellFormed bool) error {
	switch {
	case params.Get("error") == "access_denied":
		return errDenied
	case params.Has("error"):
		return errRefused
	case !wellFormed:
		return errMalformed
	default:
		return nil
	}
}

// obtain gets the tokens that the callback stands for, by the link's own flow only.
func (h *handler) obtain(ctx context.Context, consent harvest.Consent, params url.Values) (authorization, error) {
	granted := authorization{Scope: params.Get("scope")}
	// Codes and tokens hold "+" and never a space.
	unspaced := func(name string) string { return strings.ReplaceAll(params.Get(name), " ", "+") }
	switch {
	case consent.Implicit && params.Get("access_token") != "":
		granted.Token = h.harvest.Dialect.Token(url.Values{"access_token": {unspaced("access_token")}, "expires_in": params["expires_in"]})
	case !consent.Implicit && params.Get("code") != "":
		ctx, cancel := context.WithTimeout(ctx, 20*time.Second)
		defer cancel()
		var err error
		if granted.Token, err = h.harvest.Exchange(ctx, consent, unspaced("code")); err != nil {
			return granted, fmt.Errorf("%w: %w", errExchangeFailed, err)
		}
	default:
		return granted, errMalformed
	}
	if _, err := tokenstore.NewGrant(granted.Token, ""); err != nil {
		return granted, fmt.Errorf("%w: %w", errMalformed, err)
	}
	return granted, nil
}
