// Package grant defines a grant's record: its fields, its JSON and its encryption, and
// the decisions that follow from it. It does no I/O and reads no clock.
//
// Redis holds two values for each user, which a [Codec] reads into one [Record]. The record
// proper has the tokens, and other applications may write it too. The [History] has digests
// of the present and earlier tokens. With it, a pod can tell new tokens from old ones that a
// restore has brought back, and a deletion from lost data. [Later] makes that decision.
package grant

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/fields"
)

// Tokens are what Harvest has given for one user, checked and ready to store.
type Tokens struct {
	Access, Refresh secret.Value
	// ExpiresAt is when the access token expires. Zero means never when there is no
	// refresh token, and unknown when there is one.
	ExpiresAt time.Time
	// IssuedAt is when the access token was issued, if that is known.
	IssuedAt time.Time
	Account  string
	Login    Login
}

// plainFields are the tokens in a record, as the proxy writes them.
type plainFields struct {
	AccessToken  string `json:"access_token,omitempty"`
	RefreshToken string `json:"refresh_token,omitempty"`
	ExpiresAt    scalar `json:"expires_at,omitempty"`
	AccountID    scalar `json:"account_id,omitempty"`
}

// A scalar is a JSON string or number, as text. Null is empty.
type scalar string

func (s *scalar) UnmarshalJSON(data []byte) error {
	var text string
	if err := json.Unmarshal(data, &text); err != nil {
		if err := json.Unmarshal(data, new(json.Number)); err != nil {
			return err
		}
		text = string(data)
	}
	*s = scalar(strings.TrimSpace(text))
	return nil
}

// Parse reads a plain record, or a token response that Harvest has just
// given. Its errors name the field at fault, never a value.
func Parse(data []byte, now time.Time) (Tokens, error) {
	v, err := fields.FromJSON(data)
	if err != nil {
		return Tokens{}, err
	}
	plain := plainFields{AccessToken: v.Access, RefreshToken: v.Refresh, AccountID: scalar(v.Account)}
	t, err := plain.tokens()
	if err != nil {
		return Tokens{}, err
	}
	t.ExpiresAt = v.ExpiresAt
	if v.Lifetime != nil {
		t.IssuedAt = now
		t.ExpiresAt = now.Add(*v.Lifetime)
	}
	return t, nil
}

// FromOAuth checks an OAuth token. accountID may be empty. The token's
// ExpiresIn, if set, is the whole lifetime that ends at its Expiry.
func FromOAuth(token *oauth2.Token, accountID string) (Tokens, error) {
	plain := plainFields{AccessToken: token.AccessToken, RefreshToken: token.RefreshToken, AccountID: scalar(accountID)}
	t, err := plain.tokens()
	if err != nil {
		return Tokens{}, err
	}
	t.ExpiresAt = token.Expiry
	if token.ExpiresIn > 0 && !token.Expiry.IsZero() {
		t.IssuedAt = token.Expiry.Add(-time.Duration(token.ExpiresIn) * time.Second)
	}
	return t, nil
}

// Empty reports whether there is no token at all.
func (t Tokens) Empty() bool { return t.Access.Empty() && t.Refresh.Empty() }

// SameTokens reports whether t and other are the same two tokens.
func (t Tokens) SameTokens(other Tokens) bool {
	return t.Access == other.Access && t.Refresh == other.Refresh
}

// unmarshal is json.Unmarshal with errors that quote nothing of the input.
func unmarshal[T any](data []byte, into *T) error {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF")))
	err := json.Unmarshal(data, into)
	if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && mistyped.Field != "" {
		return fmt.Errorf("%s has the wrong type", strings.TrimPrefix(mistyped.Field, "plainFields."))
	}
	if err != nil {
		return fields.ErrNoObject
	}
	return nil
}

// accountPattern fits a v2 account id or a v1 company's subdomain.
var accountPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$`)

// tokens checks the fields, and returns them as Tokens.
func (f plainFields) tokens() (Tokens, error) {
	access := strings.TrimSpace(f.AccessToken)
	refresh := strings.TrimSpace(f.RefreshToken)
	expiresAt, timeErr := fields.ParseTime(string(f.ExpiresAt))
	if f.AccountID == "0" {
		f.AccountID = ""
	}
	switch {
	case access == "" && refresh == "":
		return Tokens{}, errors.New("it has neither access_token nor refresh_token")
	case !headerSafe(access):
		return Tokens{}, errors.New("access_token holds a space or a character that no token has")
	case timeErr != nil:
		return Tokens{}, fmt.Errorf("expires_at %w", timeErr)
	case f.AccountID != "" && !accountPattern.MatchString(string(f.AccountID)):
		return Tokens{}, errors.New("account_id must be a positive whole number (on v1, the company's subdomain)")
	}
	return Tokens{Access: secret.New(access), Refresh: secret.New(refresh), ExpiresAt: expiresAt, Account: string(f.AccountID)}, nil
}

// headerSafe reports whether token can be sent in an Authorization header.
func headerSafe(token string) bool {
	return !strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' })
}
