package tokenstore

import (
	"context"
	"errors"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/problem"
)

// accountsTrusted is how long a list with no single account is taken to stay so.
const accountsTrusted = 10 * time.Minute

// Account returns the account id of user's grant. A grant that has none gets it
// from Harvest's account list, for good, if that holds exactly one.
func (s *Store) Account(ctx context.Context, user string) (string, error) {
	r, err := result[*record](ctx, s.lookups.DoChan(user, func() (any, error) { return s.withAccount(user) }))
	if err != nil {
		return "", err
	}
	if r.account == "" {
		return "", errAccountRequired
	}
	return r.account, nil
}

func (s *Store) withAccount(user string) (*record, error) {
	ctx, cancel := context.WithTimeout(s.open, s.timing.patience)
	defer cancel()
	base, err := s.current(ctx, user, s.cfg.CacheTTL)
	if err != nil || base.account != "" || s.cfg.Accounts == nil || time.Since(base.AccountsAt) < accountsTrusted {
		return base, err
	}
	ids, err := s.listAccounts(ctx, user)
	if err != nil {
		return nil, problem.From(err, errAccountLookup)
	}
	learn := func(r *record) {
		r.AccountsAt = time.Now()
		if len(ids) == 1 && accountPattern.MatchString(ids[0]) {
			r.account = ids[0]
		}
	}
	r, _, err := s.update(ctx, user, func(cur *stored) bool {
		if cur.ID != base.ID || cur.account != "" {
			return false
		}
		learn(&cur.record)
		return true
	})
	if problem.Is(err, problem.StoreUnavailable) {
		// Until Redis is back, the answer lives in the cache alone.
		return s.amend(user, base, learn), nil
	}
	s.observe(user, r, err, time.Now())
	return r, err
}

// listAccounts follows the rule for any call to Harvest: after a 401, once more
// with a newer token.
func (s *Store) listAccounts(ctx context.Context, user string) ([]string, error) {
	token, _, err := s.Token(ctx, user)
	if err != nil {
		return nil, err
	}
	ids, err := s.cfg.Accounts(ctx, token)
	if _, rejected := errors.AsType[*oauth2.RetrieveError](err); !rejected {
		return ids, err
	}
	newer, _, err := s.Renew(ctx, user, token)
	if err != nil {
		return nil, err
	}
	if newer == token {
		// The account list takes no account id, so here a 401 is the token's fault.
		return nil, errReauthorize
	}
	return s.cfg.Accounts(ctx, newer)
}
