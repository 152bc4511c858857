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

	"harvest-proxy/internal/secret"
)

// sessionLife is a working day.
const sessionLife = 8 * time.Hour

// sessions are signed with the admin token and stored nowhere. They therefore work
// on every pod and while Redis is down, and all end when the token changes.
type sessions struct {
	token func() secret.Value
	// ended has the latest that were signed out of on this pod.
	ended *lru.Cache[string, struct{}]
}

func newSessions(token func() secret.Value) *sessions {
	// Only a size below one is an error.
	ended, _ := lru.New[string, struct{}](1024)
	return &sessions{token, ended}
}

// begin returns a new session, as "END.RANDOM.SIGNATURE".
func (s *sessions) begin(now time.Time) string {
	return s.signed(fmt.Sprint(now.Add(sessionLife).Unix(), ".", rand.Text()))
}

func (s *sessions) signed(claim string) string {
	mac := hmac.New(sha256.New, []byte(s.token().Reveal()))
	fmt.Fprint(mac, "console session ", claim)
	return fmt.Sprintf("%s.%x", claim, mac.Sum(nil))
}

func (s *sessions) valid(session string, now time.Time) bool {
	claim := session[:max(0, strings.LastIndexByte(session, '.'))]
	end, _, _ := strings.Cut(claim, ".")
	seconds, _ := strconv.ParseInt(end, 10, 64)
	return hmac.Equal([]byte(session), []byte(s.signed(claim))) && now.Unix() < seconds && !s.ended.Contains(session)
}

func (s *sessions) end(session string) { s.ended.Add(session, struct{}{}) }
