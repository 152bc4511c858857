package connect

import (
	"context"
	"errors"
	"log/slog"
	"net/http"
	"net/url"
	"slices"
	"time"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/tokenstore"
)

// stepTimeout bounds the handling of one request.
const stepTimeout = 55 * time.Second

// doneCookie holds the state of the attempt that has connected, until the browser opens another link.
// It grants nothing. It only chooses the page that a reload shows.
const doneCookie = "harvest_connected"

// A Saver stores the grant that a successful attempt gives.
type Saver interface {
	Reconnect(ctx context.Context, user string, grant tokenstore.Grant) (tokenstore.Status, error)
}

type handler struct {
	links   *Links
	harvest *harvest.Client
	grants  Saver
	log     *slog.Logger
	// basePath is the public URL's path.
	basePath string
	// secureCookies is set if the public URL is https.
	secureCookies bool
}

// Handler serves the links, and the callback to which Harvest sends the browser back.
func Handler(links *Links, client *harvest.Client, grants Saver, log *slog.Logger) http.Handler {
	h := &handler{links: links, harvest: client, grants: grants, log: log}
	if public, err := url.Parse(links.PublicURL); err == nil {
		h.basePath = public.Path
		h.secureCookies = public.Scheme == "https"
	}
	mux := http.NewServeMux()
	mux.Handle("/", h.serveStep(notFound))
	// An ingress may or may not strip the public URL's path.
	for _, prefix := range slices.Compact([]string{"", h.basePath}) {
		mux.Handle("GET "+prefix+"/connect/{ticket}", h.serveStep(h.openLink))
		mux.Handle("GET "+prefix+"/callback", h.serveStep(h.callback))
		mux.Handle("POST "+prefix+"/callback", h.serveStep(h.callback))
	}
	return mux
}

// serveStep returns a handler that runs step. A step either writes a response or returns an error,
// which is logged and shown as a page.
func (h *handler) serveStep(step func(http.ResponseWriter, *http.Request) error) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		site.SetHeaders(w.Header(), "'none'")
		// A person who closes the tab must not cost us the tokens that are on their way.
		ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), stepTimeout)
		defer cancel()
		if err := step(w, r.WithContext(ctx)); err != nil {
			h.writeError(w, err)
		}
	}
}

func (h *handler) writeError(w http.ResponseWriter, err error) {
	shown, ok := errors.AsType[*pageError](err)
	if !ok {
		shown = errUnavailable
	}
	if shown != errNotFound {
		h.log.Warn("connect failed", "error", err)
	}
	writeScreen(w, screen{status: shown.status, title: shown.title, text: shown.advice, failed: true})
}

func notFound(http.ResponseWriter, *http.Request) error { return errNotFound }

// openLink begins an attempt, and sends the browser to Harvest's consent page.
func (h *handler) openLink(w http.ResponseWriter, r *http.Request) error {
	linkSecret := r.PathValue("ticket")
	a := newAttempt(linkSecret)
	invitation, err := h.links.beginAttempt(r.Context(), a)
	if err != nil {
		return err
	}
	h.setCookie(w, a.cookieName(), a.secret.Reveal(), attemptLifetime)
	h.deleteCookie(w, doneCookie)
	consentURL := h.harvest.ConsentURL(h.consent(a, invitation))
	http.Redirect(w, r, consentURL, http.StatusFound)
	return nil
}

// consent returns an attempt's OAuth parameters, which must be the same at the consent page and in the exchange.
func (h *handler) consent(a attempt, invitation Invitation) harvest.Consent {
	return harvest.Consent{
		RedirectURL: h.links.PublicURL + "/callback",
		State:       a.state,
		Implicit:    invitation.Implicit,
		Verifier:    a.pkceVerifier(),
	}
}

func (h *handler) setCookie(w http.ResponseWriter, name, value string, lifetime time.Duration) {
	http.SetCookie(w, &http.Cookie{
		Name:     name,
		Value:    value,
		Path:     h.basePath + "/callback",
		MaxAge:   int(lifetime / time.Second),
		HttpOnly: true,
		Secure:   h.secureCookies,
		// With Strict, the browser would not send the cookie when Harvest redirects it back.
		SameSite: http.SameSiteLaxMode,
	})
}

func (h *handler) deleteCookie(w http.ResponseWriter, name string) {
	// A negative MaxAge tells the browser to delete the cookie.
	h.setCookie(w, name, "", -time.Second)
}
