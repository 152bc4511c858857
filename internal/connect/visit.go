package connect

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"harvest-proxy/internal/lazy"
	"harvest-proxy/internal/secret"
)

const (
	cookiePrefix = "harvest_connect_"
	// doneCookie has the state of the visit that has connected, until the browser opens another link. It only chooses a page.
	doneCookie = "harvest_connected"
)

// A visit is one browser's try at a link. Its state travels through Harvest and
// its secret stays in a cookie, and everything about it derives from the two
// together. So no other browser can finish it, or even use it up.
type visit struct {
	// state is the link's id, a dot, and a random part.
	state  string
	secret secret.Value
}

func newVisit(ticket string) visit {
	return visit{state: linkID(ticket) + "." + rand.Text(), secret: secret.New(rand.Text())}
}

// visitOf finds the visit that a browser has come back to.
func visitOf(r *http.Request, state string) (visit, bool) {
	v := visit{state: state}
	cookie, err := r.Cookie(v.cookieName())
	if err != nil || !statePattern().MatchString(state) {
		return visit{}, false
	}
	v.secret = secret.New(cookie.Value)
	return v, true
}

var statePattern = lazy.Compile(`^[0-9a-f]{32}\.[A-Z2-7]{26,}$`)

func hasVisit(r *http.Request) bool {
	return slices.ContainsFunc(r.Cookies(), func(c *http.Cookie) bool { return strings.HasPrefix(c.Name, cookiePrefix) })
}

// isReload reports whether the browser is back at the page that said that it is connected. That page takes its parameters off its address.
func isReload(r *http.Request, params url.Values) bool {
	done, err := r.Cookie(doneCookie)
	return err == nil && (params.Get("state") == done.Value || !params.Has("state") && !params.Has("error") && !params.Has("code"))
}

func (v visit) link() string {
	id, _, _ := strings.Cut(v.state, ".")
	return id
}

// cookieName differs from visit to visit, so that tabs do not spoil each other's.
func (v visit) cookieName() string {
	_, random, _ := strings.Cut(v.state, ".")
	return cookiePrefix + random[:min(len(random), 8)]
}

func (v visit) derive(purpose string) []byte {
	mac := hmac.New(sha256.New, []byte(v.secret.Reveal()))
	mac.Write([]byte(purpose + " " + v.state))
	return mac.Sum(nil)
}

// id is how Redis knows the visit.
func (v visit) id() string { return base64.RawURLEncoding.EncodeToString(v.derive("id")) }

func (v visit) verifier() secret.Value {
	return secret.New(base64.RawURLEncoding.EncodeToString(v.derive("pkce")))
}
