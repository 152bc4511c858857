package console

import (
	"fmt"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	g "maragu.dev/gomponents"
	"maragu.dev/gomponents/html"

	"harvest-proxy/internal/admin/page"
	"harvest-proxy/internal/base/secret"
)

const (
	signInPath    = Root + "sign-in"
	sessionCookie = "harvest_proxy_console"
)

// An authenticator gives a session to whoever knows the admin token.
type authenticator struct {
	token    func() secret.Value
	sessions *sessions
	limiter  *signInLimiter
	log      *slog.Logger
}

func newAuthenticator(token func() secret.Value, log *slog.Logger) *authenticator {
	return &authenticator{
		token:    token,
		sessions: newSessions(token),
		limiter:  newSignInLimiter(),
		log:      log,
	}
}

// requireSession redirects whoever is not signed in to the sign-in form.
func (a *authenticator) requireSession(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if a.sessionOf(r) == "" {
			http.Redirect(w, r, signInPath, http.StatusSeeOther)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// sessionOf returns r's session, or "" if it has no valid one.
func (a *authenticator) sessionOf(r *http.Request) string {
	for _, cookie := range r.CookiesNamed(sessionCookie) {
		if a.sessions.valid(cookie.Value, time.Now()) {
			return cookie.Value
		}
	}
	return ""
}

func (a *authenticator) showForm(w http.ResponseWriter, r *http.Request) {
	if a.sessionOf(r) != "" {
		http.Redirect(w, r, Root, http.StatusSeeOther)
		return
	}
	writeSignInForm(w, http.StatusOK, "")
}

func (a *authenticator) signIn(w http.ResponseWriter, r *http.Request) {
	given := strings.TrimSpace(r.PostFormValue("token"))
	// Even the right token is refused during a wait. Otherwise the wait would not slow guessing.
	wait := a.limiter.admit(r.RemoteAddr, time.Now())
	if wait > 0 {
		writeTooManyTries(w, wait)
		return
	}
	if !a.token().Is(given) {
		a.log.Warn("wrong sign-in to the console", "from", r.RemoteAddr)
		writeSignInForm(w, http.StatusForbidden, "That is not the admin token.")
		return
	}
	a.limiter.reset(r.RemoteAddr)
	a.log.Info("signed in to the console", "from", r.RemoteAddr)
	session := a.sessions.begin(time.Now())
	setSessionCookie(w, r, session, int(sessionLifetime/time.Second))
	http.Redirect(w, r, Root, http.StatusSeeOther)
}

func (a *authenticator) signOut(w http.ResponseWriter, r *http.Request) {
	a.sessions.end(a.sessionOf(r))
	setSessionCookie(w, r, "", -1)
	http.Redirect(w, r, signInPath, http.StatusSeeOther)
}

// setSessionCookie sets the cookie for maxAge seconds, or deletes it if maxAge is negative.
func setSessionCookie(w http.ResponseWriter, r *http.Request, session string, maxAge int) {
	http.SetCookie(w, &http.Cookie{
		Name:     sessionCookie,
		Value:    session,
		Path:     Root,
		MaxAge:   maxAge,
		HttpOnly: true,
		SameSite: http.SameSiteStrictMode,
		// The port speaks plain HTTP, so only the browser knows whether there is TLS in front of it.
		Secure: strings.HasPrefix(r.Header.Get("Origin"), "https:"),
	})
}

func writeTooManyTries(w http.ResponseWriter, wait time.Duration) {
	seconds := int((wait + time.Second - 1) / time.Second) // rounded up
	w.Header().Set("Retry-After", strconv.Itoa(seconds))
	message := fmt.Sprintf("There have been too many wrong tries. Wait %s, and try again.", formatCount(seconds, "second"))
	writeSignInForm(w, http.StatusTooManyRequests, message)
}

// writeSignInForm responds with the form, below errorMessage if there is one.
func writeSignInForm(w http.ResponseWriter, status int, errorMessage string) {
	failed := errorMessage != ""
	card := page.Card(siteName, "Sign in", failed,
		g.If(failed, html.P(html.Class("notice problem"), html.Role("alert"), g.Text(errorMessage))),
		html.Form(html.Method("post"), html.Action(signInPath),
			html.Label(html.For("token"), g.Text("Admin token")),
			html.Input(html.ID("token"), html.Name("token"), html.Type("password"),
				html.AutoComplete("current-password"), html.Required(), html.AutoFocus()),
			html.Small(g.Text("This is the proxy's setting PROXY_ADMIN_TOKEN.")),
			html.Button(html.Class("primary"), g.Text("Sign in")),
		),
	)
	site.Write(w, status, windowTitle("Sign in"), card)
}
