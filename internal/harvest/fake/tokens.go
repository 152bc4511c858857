package fake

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

// A person is the Harvest login that a token acts as.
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

// valid reports whether r, which may be nil, can still be used.
func (r *refreshToken) valid() bool { return r != nil && time.Now().Before(r.expires) }

// A tokenStore holds the tokens that have been issued, and knows what has become of them.
type tokenStore struct {
	options          Options
	refreshTokenLife time.Duration

	mu            sync.Mutex
	accessTokens  map[string]*accessToken
	refreshTokens map[string]*refreshToken
	// spent has the refresh tokens that have been used, so that a second use can be told from a wrong token.
	spent map[string]*refreshToken
	// secrets has every secret ever issued, with the name of the person who got it.
	secrets map[string]string
}

func newTokenStore(options Options, version apiVersion) *tokenStore {
	options.TokenLife = cmp.Or(options.TokenLife, version.accessTokenLife)
	return &tokenStore{
		options:          options,
		refreshTokenLife: version.refreshTokenLife,
		accessTokens:     map[string]*accessToken{},
		refreshTokens:    map[string]*refreshToken{},
		spent:            map[string]*refreshToken{},
		secrets:          map[string]string{},
	}
}

// Authorize issues tokens as the code flow would, for the accounts or else DefaultAccount.
func (s *tokenStore) Authorize(name string, accounts ...Account) Tokens {
	return s.AuthorizeFor(name, 0, accounts...)
}

// AuthorizeFor is Authorize for a person whose access tokens, refreshed ones too, have a life of their own.
func (s *tokenStore) AuthorizeFor(name string, life time.Duration, accounts ...Account) Tokens {
	if accounts == nil {
		accounts = []Account{DefaultAccount}
	}
	return s.issue(&person{name: name, accounts: accounts, tokenLife: life}, true)
}

// PersonalToken issues a token that never expires, for DefaultAccount.
func (s *tokenStore) PersonalToken(name string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	token := s.newSecretLocked(name)
	s.accessTokens[token] = &accessToken{person: &person{name: name, accounts: []Account{DefaultAccount}}}
	return token
}

// Revoke makes access or refresh tokens invalid.
func (s *tokenStore) Revoke(tokens ...string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, token := range tokens {
		delete(s.accessTokens, token)
		delete(s.refreshTokens, token)
	}
}

// RefreshTokenLives reports whether a refresh with token would succeed.
func (s *tokenStore) RefreshTokenLives(token string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.refreshTokens[token].valid()
}

// Secrets returns the client secret and every token ever issued.
func (s *tokenStore) Secrets() []string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return slices.Collect(maps.Keys(s.secrets))
}

// IssuedTo returns the name of the person whose token this is or was.
func (s *tokenStore) IssuedTo(token string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.secrets[token]
}

// owner returns who a valid access token acts as, or nil.
func (s *tokenStore) owner(token string) *person {
	s.mu.Lock()
	defer s.mu.Unlock()
	if a := s.accessTokens[token]; a != nil && (a.expires.IsZero() || time.Now().Before(a.expires)) {
		return a.person
	}
	return nil
}

func (s *tokenStore) issue(p *person, withRefreshToken bool) Tokens {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.issueLocked(p, withRefreshToken)
}

func (s *tokenStore) issueLocked(p *person, withRefreshToken bool) Tokens {
	now := time.Now()
	life := cmp.Or(p.tokenLife, s.options.TokenLife)
	t := Tokens{TokenType: "bearer", ExpiresIn: int64(life / time.Second), AccessToken: s.newSecretLocked(p.name)}
	s.accessTokens[t.AccessToken] = &accessToken{person: p, expires: now.Add(life)}
	if withRefreshToken {
		t.RefreshToken = s.newSecretLocked(p.name)
		s.refreshTokens[t.RefreshToken] = &refreshToken{person: p, expires: now.Add(s.refreshTokenLife), access: t.AccessToken}
	}
	return t
}

// refresh spends a refresh token. Options says what becomes of the old tokens.
func (s *tokenStore) refresh(token string) (_ Tokens, ok bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.refreshTokens[token]
	if !old.valid() {
		if !s.options.ReuseForgiven {
			s.revokeSuccessorsLocked(token)
		}
		return Tokens{}, false
	}
	if !s.options.OldAccessTokenLives {
		delete(s.accessTokens, old.access)
	}
	if !s.options.NoNewRefreshToken && !s.options.OldRefreshTokenLives {
		delete(s.refreshTokens, token)
		s.spent[token] = old
	}
	tokens := s.issueLocked(old.person, !s.options.NoNewRefreshToken)
	old.access = tokens.AccessToken
	old.successor = tokens.RefreshToken
	return tokens, true
}

// revokeSuccessorsLocked revokes every token that descends from a spent refresh token.
func (s *tokenStore) revokeSuccessorsLocked(token string) {
	for spent := s.spent[token]; spent != nil; spent = s.spent[spent.successor] {
		delete(s.accessTokens, spent.access)
		delete(s.refreshTokens, spent.successor)
	}
}

func (s *tokenStore) newSecret(issuedTo string) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.newSecretLocked(issuedTo)
}

func (s *tokenStore) newSecretLocked(issuedTo string) string {
	token := randomToken()
	s.secrets[token] = issuedTo
	return token
}

// randomToken always holds "+", "/" and "=", so that a mistake in escaping always shows.
func randomToken() string {
	random := make([]byte, 15)
	rand.Read(random)
	return rand.Text() + "+" + rand.Text()[:17] + "/" + base64.StdEncoding.EncodeToString(random) + "A=="
}
