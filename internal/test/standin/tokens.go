package standin

import (
	"cmp"
	"crypto/rand"
	"encoding/base64"
	"maps"
	"slices"
	"sync"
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

func (r *refreshToken) lives() bool { return r != nil && time.Now().Before(r.expires) }

// A ledger is the tokens that have been issued, and what has become of them.
type ledger struct {
	options     Options
	refreshLife time.Duration

	mu            sync.Mutex
	accessTokens  map[string]*accessToken
	refreshTokens map[string]*refreshToken
	spent         map[string]*refreshToken
	secrets       map[string]string // to whom each was issued
}

func newLedger(options Options, d dialect) *ledger {
	options.TokenLife = cmp.Or(options.TokenLife, d.tokenLife)
	return &ledger{
		options:       options,
		refreshLife:   d.refreshLife,
		accessTokens:  map[string]*accessToken{},
		refreshTokens: map[string]*refreshToken{},
		spent:         map[string]*refreshToken{},
		secrets:       map[string]string{},
	}
}

// Authorize issues tokens as the code flow would, for the accounts or else DefaultAccount.
func (l *ledger) Authorize(name string, accounts ...Account) Tokens {
	return l.AuthorizeFor(name, 0, accounts...)
}

// AuthorizeFor is Authorize for a person whose access tokens, refreshed ones too, have a life of their own.
func (l *ledger) AuthorizeFor(name string, life time.Duration, accounts ...Account) Tokens {
	if accounts == nil {
		accounts = []Account{DefaultAccount}
	}
	return l.issue(&person{name, accounts, life}, true)
}

// PersonalToken issues a token that never expires, for DefaultAccount.
func (l *ledger) PersonalToken(name string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	token := l.newSecretLocked(name)
	l.accessTokens[token] = &accessToken{person: &person{name: name, accounts: []Account{DefaultAccount}}}
	return token
}

// Revoke kills access or refresh tokens.
func (l *ledger) Revoke(tokens ...string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, token := range tokens {
		delete(l.accessTokens, token)
		delete(l.refreshTokens, token)
	}
}

// RefreshTokenLives reports whether a refresh with token would succeed.
func (l *ledger) RefreshTokenLives(token string) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.refreshTokens[token].lives()
}

// Secrets returns the client secret and every token ever issued.
func (l *ledger) Secrets() []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.Collect(maps.Keys(l.secrets))
}

// IssuedTo returns the name of the person whose token this is or was.
func (l *ledger) IssuedTo(token string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.secrets[token]
}

// holder returns who a live access token acts as, or nil.
func (l *ledger) holder(token string) *person {
	l.mu.Lock()
	defer l.mu.Unlock()
	if a := l.accessTokens[token]; a != nil && (a.expires.IsZero() || time.Now().Before(a.expires)) {
		return a.person
	}
	return nil
}

func (l *ledger) issue(p *person, withRefreshToken bool) Tokens {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.issueLocked(p, withRefreshToken)
}

func (l *ledger) issueLocked(p *person, withRefreshToken bool) Tokens {
	now, life := time.Now(), cmp.Or(p.tokenLife, l.options.TokenLife)
	t := Tokens{TokenType: "bearer", ExpiresIn: int64(life / time.Second), AccessToken: l.newSecretLocked(p.name)}
	l.accessTokens[t.AccessToken] = &accessToken{p, now.Add(life)}
	if withRefreshToken {
		t.RefreshToken = l.newSecretLocked(p.name)
		l.refreshTokens[t.RefreshToken] = &refreshToken{person: p, expires: now.Add(l.refreshLife), access: t.AccessToken}
	}
	return t
}

func (l *ledger) refresh(token string) (_ Tokens, ok bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	old := l.refreshTokens[token]
	if !old.lives() {
		if !l.options.ReuseForgiven {
			l.revokeSuccessorsLocked(token)
		}
		return Tokens{}, false
	}
	if !l.options.OldAccessTokenLives {
		delete(l.accessTokens, old.access)
	}
	if !l.options.NoNewRefreshToken && !l.options.OldRefreshTokenLives {
		delete(l.refreshTokens, token)
		l.spent[token] = old
	}
	tokens := l.issueLocked(old.person, !l.options.NoNewRefreshToken)
	old.access, old.successor = tokens.AccessToken, tokens.RefreshToken
	return tokens, true
}

func (l *ledger) revokeSuccessorsLocked(token string) {
	for spent := l.spent[token]; spent != nil; spent = l.spent[spent.successor] {
		delete(l.accessTokens, spent.access)
		delete(l.refreshTokens, spent.successor)
	}
}

func (l *ledger) newSecret(issuedTo string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.newSecretLocked(issuedTo)
}

func (l *ledger) newSecretLocked(issuedTo string) string {
	token := randomToken()
	l.secrets[token] = issuedTo
	return token
}

// randomToken always holds "+", "/" and "=", so that a slip in escaping always shows.
func randomToken() string {
	random := make([]byte, 15)
	rand.Read(random)
	return rand.Text() + "+" + rand.Text()[:17] + "/" + base64.StdEncoding.EncodeToString(random) + "A=="
}
