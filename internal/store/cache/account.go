package cache

import (
	"context"
	"errors"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
)

// accountListTTL is how long Harvest is not asked again after its list did not hold exactly one account.
const accountListTTL = 10 * time.Minute

var (
	errAccountRequired = problem.New(problem.AccountRequired,
		"This grant does not reach exactly one Harvest account. "+
			"Send a Harvest-Account-Id header or an account_id parameter, or store the grant with an account_id.")
	errAccountLookup = problem.New(problem.UpstreamUnreachable,
		"This grant has no account id, and Harvest's account list could not be read. "+
			"Try again, or send a Harvest-Account-Id header.")
)

// An AccountLister lists the accounts that an access token reaches. It reports a
// rejected token as an *oauth2.RetrieveError.
type AccountLister func(ctx context.Context, accessToken string) ([]string, error)

// Accepts reports whether Harvest accepts the token.
func (list AccountLister) Accepts(ctx context.Context, accessToken secret.Value) (bool, error) {
	_, err := list(ctx, accessToken.Reveal())
	if isRejection(err) {
		return false, nil
	}
	return err == nil, err
}

func isRejection(err error) bool {
	_, ok := errors.AsType[*oauth2.RetrieveError](err)
	return ok
}

// Account returns the account id of user's grant. If the grant has none and Harvest
// lists exactly one account for it, that account is stored with the grant.
func (s *TokenSource) Account(ctx context.Context, user string) (string, error) {
	call := s.accountLookups.Join(s.Sched, user, func() (*grant.Record, error) { return s.ensureAccount(user) })
	r, err := call.Result(ctx, s.Sched)
	if err != nil {
		return "", err
	}
	if r.Account == "" {
		return "", errAccountRequired
	}
	return r.Account, nil
}

// ensureAccount returns user's record, after looking up its account if that is missing and worth asking for.
func (s *TokenSource) ensureAccount(user string) (*grant.Record, error) {
	ctx, cancel := s.Sched.WithTimeout(s.UntilClosing, refresh.WaitTimeout)
	defer cancel()
	before, err := s.lookup(ctx, user, s.TTL)
	if err != nil {
		return nil, err
	}
	askedRecently := grant.Within(accountListTTL, before.AccountsReadAt, s.Records.Now())
	if before.Account != "" || s.Accounts == nil || askedRecently {
		return before, nil
	}

	ids, err := s.listAccounts(ctx, user)
	if err != nil {
		return nil, problem.From(err, errAccountLookup)
	}
	setAccounts := func(r *grant.Record) { r.SetAccounts(ids, s.Records.Now()) }
	after, _, err := s.Records.Update(ctx, user, func(stored *records.Stored) bool {
		if stored.ID != before.ID || stored.Account != "" {
			return false
		}
		setAccounts(&stored.Record)
		return true
	})
	if records.Unavailable(err) {
		// Until Redis is back, only the cache knows the account.
		return s.Cache.changeLocally(user, before, setAccounts), nil
	}
	if err != nil {
		return nil, err
	}
	s.Cache.Observe(user, after, s.Sched.Uptime())
	return after, nil
}

// listAccounts asks Harvest for user's accounts. Like any call to Harvest, it is
// made once more with a newer token after a 401.
func (s *TokenSource) listAccounts(ctx context.Context, user string) ([]string, error) {
	r, err := s.Token(ctx, user)
	if err != nil {
		return nil, err
	}
	ids, err := s.Accounts(ctx, r.Access.Reveal())
	if !isRejection(err) {
		return ids, err
	}
	renewed, err := s.Renew(ctx, user, r.Access)
	if err != nil {
		return nil, err
	}
	if renewed.Access == r.Access {
		// The account list takes no account id, so here a 401 is the token's fault.
		return nil, grant.ErrReauthorize
	}
	return s.Accounts(ctx, renewed.Access.Reveal())
}
