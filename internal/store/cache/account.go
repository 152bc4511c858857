package cache

import (
	"context"
	"errors"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
)

// accountsTrusted is how long a list with no single account is taken to stay so.
const accountsTrusted = 10 * time.Minute

var (
	errAccountRequired = problem.New(problem.AccountRequired,
		"This grant does not reach exactly one Harvest account. Send a Harvest-Account-Id header or an account_id parameter, or store the grant with an account_id.")
	errAccountLookup = problem.New(problem.UpstreamUnreachable,
		"This grant has no account id, and Harvest's account list could not be read. Try again, or send a Harvest-Account-Id header.")
)

// An AccountLister lists the accounts that an access token reaches. It reports a
// rejected token as an *oauth2.RetrieveError.
type AccountLister func(ctx context.Context, accessToken string) ([]string, error)

// Accepts reports whether Harvest accepts the token.
func (list AccountLister) Accepts(ctx context.Context, accessToken secret.Value) (bool, error) {
	_, err := list(ctx, accessToken.Reveal())
	if rejected(err) {
		return false, nil
	}
	return err == nil, err
}

func rejected(err error) bool {
	_, is := errors.AsType[*oauth2.RetrieveError](err)
	return is
}

// Account returns the account id of user's grant. A grant that has none gets it
// from Harvest's account list, for good, if that holds exactly one.
func (c *Cache) Account(ctx context.Context, user string) (string, error) {
	r, err := c.lookups.Join(c.Sched, user, func() (*grant.Record, error) { return c.withAccount(user) }).Result(ctx, c.Sched)
	if err != nil {
		return "", err
	}
	if r.Account == "" {
		return "", errAccountRequired
	}
	return r.Account, nil
}

func (c *Cache) withAccount(user string) (*grant.Record, error) {
	ctx, cancel := c.Sched.WithTimeout(c.Open, refresh.Patience)
	defer cancel()
	base, err := c.current(ctx, user, c.TTL)
	if err != nil || base.Account != "" || c.Accounts == nil || grant.Within(accountsTrusted, base.AccountsAt, c.Records.Now()) {
		return base, err
	}
	ids, err := c.listAccounts(ctx, user)
	if err != nil {
		return nil, problem.From(err, errAccountLookup)
	}
	learn := func(r *grant.Record) { r.LearnAccounts(ids, c.Records.Now()) }
	r, _, err := c.Records.Update(ctx, user, func(cur *records.Stored) bool {
		if cur.ID != base.ID || cur.Account != "" {
			return false
		}
		learn(&cur.Record)
		return true
	})
	if records.Unavailable(err) {
		// Until Redis is back, the answer lives in the cache alone.
		return c.Held.amend(user, base, learn), nil
	}
	if err == nil {
		c.Held.Observe(user, r, c.Sched.Uptime())
	}
	return r, err
}

// listAccounts follows the rule for any call to Harvest: after a 401, once more
// with a newer token.
func (c *Cache) listAccounts(ctx context.Context, user string) ([]string, error) {
	r, err := c.Token(ctx, user)
	if err != nil {
		return nil, err
	}
	ids, err := c.Accounts(ctx, r.Access.Reveal())
	if !rejected(err) {
		return ids, err
	}
	newer, err := c.Renew(ctx, user, r.Access)
	if err != nil {
		return nil, err
	}
	if newer.Access == r.Access {
		// The account list takes no account id, so here a 401 is the token's fault.
		return nil, grant.ErrReauthorize
	}
	return c.Accounts(ctx, newer.Access.Reveal())
}
