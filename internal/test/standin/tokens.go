package standin

import (
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"maps"
	"slices"
	"time"
)

// An Account is a company at Harvest, or at its sibling Forecast.
type Account struct {
	ID      int64  `json:"id"`
	Name    string `json:"name"`
	Product string `json:"product"`
}

// DefaultAccount is the account of a person for whom none is given.
var DefaultAccount = Account{ID: 123456, Name: "Example Company", Product: "harvest"}

// A person is who a token acts as.
type person struct {
	name     string
	accounts []Account
	// tokenLife, if set, takes the place of Options.TokenLife.
	tokenLife time.Duration
}

func (p *person) email() string { return p.name + "@example.com" }

// Tokens is a token response.
type Tokens struct {
	TokenType    string `json:"token_type"`
	ExpiresIn    int64  `json:"expires_in,omitempty"`
	AccessToken  string `json:"access_token"`
	RefreshToken string `json:"refresh_token,omitempty"`
}

type accessToken struct {
	person  *person
	expires time.Time // zero for a personal access token
}

type refreshToken struct {
	person  *person
	expires time.Time
	// access is the token last issued with or through this one.
	access string
	// successor is the refresh token that was issued for this one.
	successor string
}

// Authorize issues tokens as the code flow would, for the accounts or else DefaultAccount.
func (h *Harvest) Authorize(name string, accounts ...Account) Tokens {
	return h.AuthorizeFor(name, 0, accounts...)
}

// AuthorizeFor is Authorize for a person whose access tokens, refreshed ones too, have a life of their own.
func (h *Harvest) AuthorizeFor(name string, life time.Duration, accounts ...Account) (t Tokens) {
	if accounts == nil {
		accounts = []Account{DefaultAccount}
	}
	h.locked(func() { t = h.issue(&person{name, accounts, life}, true) })
	return t
}

// PersonalToken issues a token that never expires, for DefaultAccount.
func (h *Harvest) PersonalToken(name string) (token string) {
	h.locked(func() {
		token = h.newSecret(name)
		h.accessTokens[token] = &accessToken{person: &person{name: name, accounts: []Account{DefaultAccount}}}
	})
	return token
}

// Revoke kills access or refresh tokens.
func (h *Harvest) Revoke(tokens ...string) {
	h.locked(func() {
		for _, token := range tokens {
			delete(h.accessTokens, token)
			delete(h.refreshTokens, token)
		}
	})
}

// RefreshTokenLives reports whether a refresh with token would succeed.
func (h *Harvest) RefreshTokenLives(token string) (lives bool) {
	h.locked(func() { lives = h.liveRefreshToken(token) != nil })
	return lives
}

// Secrets returns the client secret and every token ever issued.
func (h *Harvest) Secrets() (secrets []string) {
	h.locked(func() { secrets = slices.Collect(maps.Keys(h.secrets)) })
	return secrets
}

// IssuedTo returns the name of the person whose token this is or was.
func (h *Harvest) IssuedTo(token string) (name string) {
	h.locked(func() { name = h.secrets[token] })
	return name
}

func (h *Harvest) issue(p *person, withRefreshToken bool) Tokens {
	now, life := time.Now(), cmp.Or(p.tokenLife, h.options.TokenLife)
	t := Tokens{TokenType: "bearer", ExpiresIn: int64(life / time.Second), AccessToken: h.newSecret(p.name)}
	h.accessTokens[t.AccessToken] = &accessToken{p, now.Add(life)}
	if withRefreshToken {
		t.RefreshToken = h.newSecret(p.name)
		h.refreshTokens[t.RefreshToken] = &refreshToken{person: p, expires: now.Add(h.dialect.refreshLife), access: t.AccessToken}
	}
	return t
}

func (h *Harvest) liveRefreshToken(token string) *refreshToken {
	if r := h.refreshTokens[token]; r != nil && time.Now().Before(r.expires) {
		return r
	}
	return nil
}

// holder returns who a live access token acts as, or nil.
func (h *Harvest) holder(token string) (p *person) {
	h.locked(func() {
		if a := h.accessTokens[token]; a != nil && (a.expires.IsZero() || time.Now().Before(a.expires)) {
			p = a.person
		}
	})
	return p
}

func (h *Harvest) newSecret(issuedTo string) string {
	token := randomToken()
	h.secrets[token] = issuedTo
	return token
}

// randomToken always holds "+", "/" and "=", so that a slip in escaping always shows.
func randomToken() string {
	random := make([]byte, 15)
	rand.Read(random)
	return rand.Text() + "+" + rand.Text()[:17] + "/" + base64.StdEncoding.EncodeToString(random) + "A=="
}
