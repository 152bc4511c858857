package tokenstore

import (
	"context"

	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/grant"
)

// Token returns user's access token, and the grant's account id if it has one.
// It waits for a refresh only when there is no usable token; one that is merely
// due starts in the background.
func (s *Store) Token(ctx context.Context, user string) (token, account string, err error) {
	return reveal(s.parts.Cache.Token(ctx, user))
}

// SettledToken is Token for a request that cannot be sent twice. A refresh may
// kill the old token, so it goes by Redis rather than the cache, and gives a
// refresh that is due a few seconds to finish.
func (s *Store) SettledToken(ctx context.Context, user string) (token, account string, err error) {
	return reveal(s.parts.Cache.SettledToken(ctx, user))
}

// Renew is called when Harvest has answered 401 to the token rejected. It
// returns a newer stored token, or that of a refresh under way, or else
// refreshes. It returns the same token when nothing can be done about the 401,
// which need not be the token's fault.
func (s *Store) Renew(ctx context.Context, user, rejected string) (token, account string, err error) {
	return reveal(s.parts.Cache.Renew(ctx, user, secret.New(rejected)))
}

func reveal(r *grant.Record, err error) (token, account string, _ error) {
	if err != nil {
		return "", "", err
	}
	return r.Access.Reveal(), r.Account, nil
}

// Account returns the account id of user's grant. A grant that has none gets it
// from Harvest's account list, for good, if that holds exactly one.
func (s *Store) Account(ctx context.Context, user string) (string, error) {
	return s.parts.Cache.Account(ctx, user)
}

// Refresh refreshes user's grant now, even if it is not due, is cooling down or is marked.
func (s *Store) Refresh(ctx context.Context, user string) (Status, error) {
	return s.refresh(ctx, user, false)
}

// Retry is Refresh for one grant of many. It lets requests' refreshes go first, and
// risks no more grants on a failing token endpoint than the sweep would.
func (s *Store) Retry(ctx context.Context, user string) (Status, error) {
	return s.refresh(ctx, user, true)
}

func (s *Store) refresh(ctx context.Context, user string, oneOfMany bool) (Status, error) {
	r, err := s.parts.Refresh(ctx, user, oneOfMany)
	if err != nil {
		return Status{}, err
	}
	return s.status(user, r), nil
}
