package tokenstore

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/secret"
)

// A Grant is one user's tokens, checked and ready for Put. It cannot be printed.
type Grant struct {
	access, refresh secret.Value
	// expiresAt is the access token's end. Zero means never when there is no
	// refresh token, and unknown when there is one.
	expiresAt time.Time
	// issuedAt is the access token's beginning, if known.
	issuedAt time.Time
	account  string
}

// plainFields is the record that any application may write.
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
	if json.Unmarshal(data, &text) != nil {
		if err := json.Unmarshal(data, new(json.Number)); err != nil {
			return err
		}
		text = string(data)
	}
	*s = scalar(strings.TrimSpace(text))
	return nil
}

// ParseGrant reads a plain record, or a token response that Harvest has just
// given. Its errors name the field at fault, never a value.
func ParseGrant(data []byte) (Grant, error) {
	var input struct {
		plainFields
		ExpiresIn scalar `json:"expires_in"`
	}
	if err := unmarshal(data, &input); err != nil {
		return Grant{}, err
	}
	g, err := input.grant()
	if err != nil || input.ExpiresIn == "" || !g.expiresAt.IsZero() {
		return g, err
	}
	seconds, err := strconv.ParseFloat(string(input.ExpiresIn), 64)
	if inRange := 0 <= seconds && seconds < 1e9; err != nil || !inRange {
		return Grant{}, errors.New("expires_in must be a number of seconds")
	}
	g.issuedAt = time.Now()
	g.expiresAt = g.issuedAt.Add(time.Duration(seconds) * time.Second)
	return g, nil
}

// NewGrant makes a grant of an OAuth token. accountID may be empty. The token's
// ExpiresIn, if set, is the whole life that ends at its Expiry.
func NewGrant(token *oauth2.Token, accountID string) (Grant, error) {
	g, err := plainFields{AccessToken: token.AccessToken, RefreshToken: token.RefreshToken, AccountID: scalar(accountID)}.grant()
	if err != nil {
		return Grant{}, err
	}
	if g.expiresAt = token.Expiry; token.ExpiresIn > 0 && !token.Expiry.IsZero() {
		g.issuedAt = token.Expiry.Add(-time.Duration(token.ExpiresIn) * time.Second)
	}
	return g, nil
}

// AccountID returns the grant's account, or "".
func (g Grant) AccountID() string { return g.account }

// unmarshal is json.Unmarshal with errors that quote nothing of the input.
func unmarshal[T any](data []byte, into *T) error {
	data = bytes.TrimSpace(bytes.TrimPrefix(data, []byte("\uFEFF")))
	err := json.Unmarshal(data, into)
	if mistyped, ok := errors.AsType[*json.UnmarshalTypeError](err); ok && mistyped.Field != "" {
		return fmt.Errorf("%s has the wrong type", strings.TrimPrefix(mistyped.Field, "plainFields."))
	}
	if err != nil {
		return errors.New("it is not one JSON object")
	}
	return nil
}

// accountPattern fits a v2 account id or a v1 company's subdomain.
var accountPattern = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_-]{0,62}$`)

func (f plainFields) grant() (Grant, error) {
	access, refresh := strings.TrimSpace(f.AccessToken), strings.TrimSpace(f.RefreshToken)
	expiresAt, timeOK := parseExpiry(string(f.ExpiresAt))
	if f.AccountID == "0" {
		f.AccountID = ""
	}
	switch {
	case access == "" && refresh == "":
		return Grant{}, errors.New("it has neither access_token nor refresh_token")
	case !sendable(access):
		return Grant{}, errors.New("access_token holds a space or a character that no token has")
	case !timeOK:
		return Grant{}, errors.New("expires_at must be RFC 3339, such as 2027-01-04T10:00:00Z, or Unix seconds")
	case f.AccountID != "" && !accountPattern.MatchString(string(f.AccountID)):
		return Grant{}, errors.New("account_id must be a positive whole number (on v1, the company's subdomain)")
	}
	return Grant{access: secret.New(access), refresh: secret.New(refresh), expiresAt: expiresAt, account: string(f.AccountID)}, nil
}

// sendable reports whether token can stand in an Authorization header.
func sendable(token string) bool {
	return !strings.ContainsFunc(token, func(r rune) bool { return r <= ' ' || r > '~' })
}

// parseExpiry takes the zero values of other languages to mean no expiry.
func parseExpiry(text string) (_ time.Time, ok bool) {
	if text == "" || text == "0" {
		return time.Time{}, true
	}
	// RFC 3339 allows a space for the T, and strftime writes no colon in the offset.
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04:05Z0700"} {
		if t, err := time.Parse(layout, strings.Replace(text, " ", "T", 1)); err == nil {
			return t, t.UTC().Year() <= 9999
		}
	}
	// As seconds, this would be past the year 5000: it can only be milliseconds.
	const firstMilliseconds = 1e11
	n, err := strconv.ParseFloat(text, 64)
	if n < firstMilliseconds {
		n *= 1000
	}
	return time.UnixMilli(int64(n)), err == nil && n > 0 && n < 1000*firstMilliseconds
}
