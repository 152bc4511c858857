package tokenstore

import (
	"context"
	"maps"
	"slices"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/store/editor"
	"harvest-proxy/internal/store/grant"
)

// A Grant is one user's tokens, checked and ready for [Store.Put]. Printing it shows no token.
type Grant struct{ tokens grant.Tokens }

// ParseGrant reads a JSON object with the fields access_token, refresh_token, account_id, and either
// expires_at or expires_in. It needs at least one of the two tokens. A token response that Harvest
// has just given is such an object. Its errors name the field at fault, never a value.
func ParseGrant(data []byte) (Grant, error) {
	tokens, err := grant.Parse(data, time.Now())
	return Grant{tokens: tokens}, err
}

// NewGrant makes a grant of an OAuth token. accountID may be empty. The token's
// ExpiresIn, if set, is taken as the whole lifetime that ends at its Expiry.
func NewGrant(token *oauth2.Token, accountID string) (Grant, error) {
	tokens, err := grant.FromOAuth(token, accountID)
	return Grant{tokens: tokens}, err
}

// AccountID returns the grant's account, or "".
func (g Grant) AccountID() string { return g.tokens.Account }

// A Login says whose a grant is at Harvest. Any of its fields may be empty.
type Login struct{ Name, Email, Company string }

func (l Login) sanitized() grant.Login { return grant.NewLogin(l.Name, l.Email, l.Company) }

// WithLogin returns g with its login, which is then stored and encrypted with it.
func (g Grant) WithLogin(login Login) Grant {
	g.tokens.Login = login.sanitized()
	return g
}

// Put stores g as user's grant, in place of whatever was there. If g's tokens
// have since been refreshed, Put succeeds and keeps the later ones.
//
// If the Store lacks the key to user's record, or to the stored grants at large, Put changes nothing
// and fails with grant_unreadable. If that key is lost, use [Store.Reconnect], or [Store.Delete] first.
func (s *Store) Put(ctx context.Context, user string, g Grant) (Status, error) {
	return s.put(ctx, user, g, s.guard.CheckPut, s.parts.Editor.Put)
}

// Reconnect is [Store.Put] for an authorization that the person has only just given. It also works
// after a key is lost: if the Store has another key, and no running harvest-proxy still
// encrypts with a key that the Store lacks, it replaces a record that it cannot decrypt.
func (s *Store) Reconnect(ctx context.Context, user string, g Grant) (Status, error) {
	return s.put(ctx, user, g, s.guard.CheckReconnect, s.parts.Editor.Reconnect)
}

func (s *Store) put(
	ctx context.Context, user string, g Grant,
	check func(ctx context.Context, user string) error,
	write func(ctx context.Context, user string, tokens grant.Tokens) (*grant.Record, error),
) (Status, error) {
	if !naming.ValidUser(user) {
		return Status{}, naming.ErrInvalidUser
	}
	if err := check(ctx, user); err != nil {
		return Status{}, err
	}
	r, err := write(ctx, user, g.tokens)
	if err != nil {
		return Status{}, err
	}
	return s.statusOf(user, r), nil
}

// ImportOptions says what [Store.Import] and [Store.Restore] may do.
type ImportOptions struct {
	// Overwrite lets Import replace grants that exist, which are otherwise kept. One that has
	// been refreshed from the given tokens is kept all the same.
	Overwrite bool
	// DryRun stores nothing, and reports what would be stored.
	DryRun bool
}

// Import is [Store.Put] for a few hundred grants, in a few round trips. It returns the
// users whose grants it stored, also if it fails part of the way. If the Store
// lacks the key for any of the users, it stores none, whatever the options.
func (s *Store) Import(ctx context.Context, grants map[string]Grant, options ImportOptions) (stored []string, err error) {
	tokens := make(map[string]grant.Tokens, len(grants))
	for user, g := range grants {
		if !naming.ValidUser(user) {
			return nil, naming.ErrInvalidUser
		}
		tokens[user] = g.tokens
	}
	err = s.guard.CheckImport(ctx, slices.Sorted(maps.Keys(grants)), func(string, error) {})
	if err != nil {
		return nil, err
	}
	return s.parts.Editor.Import(ctx, tokens, editor.Options(options))
}

// Delete removes user's grant, and reports whether there was one. A refresh
// under way does not bring it back.
func (s *Store) Delete(ctx context.Context, user string) (existed bool, err error) {
	return s.parts.Editor.Delete(ctx, user)
}
