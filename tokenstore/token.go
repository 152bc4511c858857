package tokenstore

import (
	"context"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
)

// Token returns user's access token, and the grant's account id if it has one.
// It waits for a refresh only when there is no usable token. The refresh of a
// token that is merely due starts in the background.
func (s *Store) Token(ctx context.Context, user string) (token, account string, err error) {
	return reveal(s.parts.Tokens.Token(ctx, user))
}

// SettledToken is [Store.Token] for a request that cannot be sent twice. A refresh
// may revoke the old token, so it reads Redis rather than the cache, and gives a
// refresh that is due a few seconds to finish.
func (s *Store) SettledToken(ctx context.Context, user string) (token, account string, err error) {
	return reveal(s.parts.Tokens.SettledToken(ctx, user))
}

// Renew is to be called when Harvest has responded 401 to the token rejected. It
// returns a newer stored token, or that of a refresh under way, or else
// refreshes. It returns the same token when nothing can be done about the 401,
// which need not be the token's fault.
func (s *Store) Renew(ctx context.Context, user, rejected string) (token, account string, err error) {
	return reveal(s.parts.Tokens.Renew(ctx, user, secret.New(rejected)))
}

// reveal turns the results of a cache.TokenSource into those of a Store.
func reveal(r *grant.Record, err error) (token, account string, _ error) {
	if err != nil {
		return "", "", err
	}
	return r.Access.Reveal(), r.Account, nil
}

// Account returns the account id of user's grant. If the grant has none and
// Config.Accounts lists exactly one for it, that account is stored with the grant.
func (s *Store) Account(ctx context.Context, user string) (string, error) {
	return s.parts.Tokens.Account(ctx, user)
}

// Refresh refreshes user's grant now, even if it is not due, is cooling down after a failure or needs reauthorization.
func (s *Store) Refresh(ctx context.Context, user string) (Status, error) {
	return s.refresh(ctx, user, false)
}

// Retry is [Store.Refresh] for one grant of many. It lets the refreshes that requests wait
// for go first, and risks no more grants on a failing token endpoint than the sweep would.
func (s *Store) Retry(ctx context.Context, user string) (Status, error) {
	return s.refresh(ctx, user, true)
}

func (s *Store) refresh(ctx context.Context, user string, bulk bool) (Status, error) {
	// A process that lacks the key could refresh an unencrypted grant, and would store it where the others cannot read it.
	if err := s.guard.CheckPut(ctx, user); err != nil {
		return Status{}, err
	}
	r, err := s.parts.Tokens.Refresh(ctx, user, bulk)
	if err != nil {
		return Status{}, err
	}
	return s.statusOf(user, r), nil
}
