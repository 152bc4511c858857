package connect

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base64"
	"net/http"
	"strings"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/base/text"
)

// attemptCookiePrefix starts the name of the cookie that holds an attempt's secret.
const attemptCookiePrefix = "harvest_connect_"

// An attempt is one browser's try at a link. Its state travels through Harvest, and its secret stays in a
// cookie. Its id and its keys are derived from the two together, so another browser that learns the state
// can neither finish the attempt nor use it up.
type attempt struct {
	// state is the OAuth state parameter: the link's id, a dot, and a random part.
	state  string
	secret secret.Value
}

var statePattern = text.CompileLazily(`^[0-9a-f]{32}\.[A-Z2-7]{26,}$`)

func newAttempt(linkSecret string) attempt {
	return attempt{
		state:  hashLinkSecret(linkSecret) + "." + rand.Text(),
		secret: secret.New(rand.Text()),
	}
}

// findAttempt returns the attempt that has this state, if the browser has sent its cookie. It does not ask
// Redis whether the attempt exists. A wrong secret gives an id that Redis does not know.
func findAttempt(r *http.Request, state string) (attempt, bool) {
	a := attempt{state: state}
	cookie, err := r.Cookie(a.cookieName())
	if err != nil || !statePattern().MatchString(state) {
		return attempt{}, false
	}
	a.secret = secret.New(cookie.Value)
	return a, true
}

// hasAttemptCookie reports whether the browser has begun any attempt.
func hasAttemptCookie(r *http.Request) bool {
	for _, cookie := range r.Cookies() {
		if strings.HasPrefix(cookie.Name, attemptCookiePrefix) {
			return true
		}
	}
	return false
}

func (a attempt) linkID() string {
	id, _, _ := strings.Cut(a.state, ".")
	return id
}

// cookieName differs from attempt to attempt, so that two tabs do not overwrite each other's cookies.
func (a attempt) cookieName() string {
	_, random, _ := strings.Cut(a.state, ".")
	return attemptCookiePrefix + random[:min(len(random), 8)]
}

// id identifies the attempt in Redis.
func (a attempt) id() string {
	return base64.RawURLEncoding.EncodeToString(a.derive("id"))
}

func (a attempt) pkceVerifier() secret.Value {
	return secret.New(base64.RawURLEncoding.EncodeToString(a.derive("pkce")))
}

// encryptionKey is the key for the attempt's pending authorization.
func (a attempt) encryptionKey() []byte {
	return a.derive("park")
}

// derive returns 32 bytes that differ for each label, and cannot be known without the attempt's secret.
// The labels must not change, because pods of two releases may serve the steps of one attempt.
func (a attempt) derive(label string) []byte {
	mac := hmac.New(sha256.New, []byte(a.secret.Reveal()))
	mac.Write([]byte(label + " " + a.state))
	return mac.Sum(nil)
}
