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

	"harvest-proxy/internal/page"
	"harvest-proxy/internal/secret"
)

const (
	signInPath = Root + "sign-in"
	cookieName = "harvest_proxy_console"
)

// A door lets in those who know the admin token.
type door struct {
	token    func() secret.Value
	sessions *sessions
	tries    *tries
	log      *slog.Logger
}

func newDoor(token func() secret.Value, log *slog.Logger) *door {
	return &door{token, newSessions(token), newTries(), log}
}

// guard sends whoever is not signed in to the form.
func (d *door) guard(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if d.sessionOf(r) == "" {
			http.Redirect(w, r, signInPath, http.StatusSeeOther)
			return
		}
		next.ServeHTTP(w, r)
	})
}

// sessionOf returns r's session, or "" if it has no valid one.
func (d *door) sessionOf(r *http.Request) string {
	for _, cookie := range r.CookiesNamed(cookieName) {
		if d.sessions.valid(cookie.Value, time.Now()) {
			return cookie.Value
		}
	}
	return ""
}

func (d *door) ask(w http.ResponseWriter, r *http.Request) {
	if d.sessionOf(r) != "" {
		http.Redirect(w, r, Root, http.StatusSeeOther)
		return
	}
	writeSignIn(w, http.StatusOK, "")
}

func (d *door) signIn(w http.ResponseWriter, r *http.Request) {
	given := strings.TrimSpace(r.PostFormValue("token"))
	// The token is not looked at during a wait, or the wait would slow no guessing.
	if wait := d.tries.take(r.RemoteAddr, time.Now()); wait > 0 {
		seconds := int((wait + time.Second - 1) / time.Second)
		w.Header().Set("Retry-After", strconv.Itoa(seconds))
		writeSignIn(w, http.StatusTooManyRequests, fmt.Sprintf("There have been too many wrong tries. Wait %s, and try again.", counted(seconds, "second")))
		return
	}
	if !d.token().Is(given) {
		d.log.Warn("wrong sign-in to the console", "from", r.RemoteAddr)
		writeSignIn(w, http.StatusForbidden, "That is not the admin token.")
		return
	}
	d.tries.forget(r.RemoteAddr)
	d.log.Info("signed in to the console", "from", r.RemoteAddr)
	setCookie(w, r, d.sessions.begin(time.Now()), int(sessionLife/time.Second))
	http.Redirect(w, r, Root, http.StatusSeeOther)
}

func (d *door) signOut(w http.ResponseWriter, r *http.Request) {
	d.sessions.end(d.sessionOf(r))
	setCookie(w, r, "", -1)
	http.Redirect(w, r, signInPath, http.StatusSeeOther)
}

func setCookie(w http.ResponseWriter, r *http.Request, value string, maxAge int) {
	http.SetCookie(w, &http.Cookie{
		Name: cookieName, Value: value, Path: Root, MaxAge: maxAge, HttpOnly: true, SameSite: http.SameSiteStrictMode,
		// The port speaks plain HTTP, so only the browser knows whether there is TLS before it.
		Secure: strings.HasPrefix(r.Header.Get("Origin"), "https:"),
	})
}

func writeSignIn(w http.ResponseWriter, status int, complaint string) {
	site.Write(w, status, titled("Sign in"), page.Card(kicker, "Sign in", complaint != "",
		g.If(complaint != "", html.P(html.Class("notice problem"), html.Role("alert"), g.Text(complaint))),
		html.Form(html.Method("post"), html.Action(signInPath),
			html.Label(html.For("token"), g.Text("Admin token")),
			html.Input(html.ID("token"), html.Name("token"), html.Type("password"), html.AutoComplete("current-password"), html.Required(), html.AutoFocus()),
			html.Small(g.Text("This is the proxy's setting PROXY_ADMIN_TOKEN.")),
			html.Button(html.Class("primary"), g.Text("Sign in")),
		),
	))
}
