package console

import (
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"fmt"
	"strconv"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"harvest-proxy/internal/base/secret"
)

const (
	// sessionLifetime is a working day.
	sessionLifetime = 8 * time.Hour
	// maxEndedSessions is how many sign-outs a pod remembers.
	maxEndedSessions = 1024
)

// sessions issues and checks sessions. A session is the text "EXPIRY.RANDOM.SIGNATURE", which is signed with
// the admin token and stored nowhere. So sessions work on every pod and while Redis is down, and they all end
// when the token changes.
type sessions struct {
	token func() secret.Value
	// ended has the latest sessions that were signed out of on this pod.
	ended *lru.Cache[string, struct{}]
}

func newSessions(token func() secret.Value) *sessions {
	// Only a size below one is an error.
	ended, _ := lru.New[string, struct{}](maxEndedSessions)
	return &sessions{token: token, ended: ended}
}

// begin returns a new session.
func (s *sessions) begin(now time.Time) string {
	expiry := now.Add(sessionLifetime).Unix()
	payload := fmt.Sprintf("%d.%s", expiry, rand.Text())
	return s.sign(payload)
}

// sign returns payload, a dot, and its signature.
func (s *sessions) sign(payload string) string {
	mac := hmac.New(sha256.New, []byte(s.token().Reveal()))
	mac.Write([]byte("console session " + payload))
	return fmt.Sprintf("%s.%x", payload, mac.Sum(nil))
}

// valid reports whether session is signed with the present admin token, and has neither expired nor been ended.
func (s *sessions) valid(session string, now time.Time) bool {
	lastDot := strings.LastIndexByte(session, '.')
	if lastDot < 0 {
		return false
	}
	payload := session[:lastDot]
	if !hmac.Equal([]byte(session), []byte(s.sign(payload))) {
		return false
	}
	expiryText, _, _ := strings.Cut(payload, ".")
	expiry, err := strconv.ParseInt(expiryText, 10, 64)
	if err != nil || now.Unix() >= expiry {
		return false
	}
	return !s.ended.Contains(session)
}

// end makes this pod refuse session. Other pods accept it until it expires.
func (s *sessions) end(session string) {
	s.ended.Add(session, struct{}{})
}
