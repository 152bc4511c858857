package proxy

import (
	"cmp"
	"net/http"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
)

var errAccountChanged = problem.New(problem.AccountChanged,
	"The user was connected to another Harvest account while this write waited, so it was not carried out. Send it again if it is meant for that account.")

// authorize gets the token, and the account if the dialect needs one.
func (c *call) authorize() error {
	get := c.Grants.Token
	if !c.body.replayable() {
		get = c.Grants.SettledToken
	}
	token, account, err := get(c.in.Context(), c.user)
	if err != nil {
		return err
	}
	return c.use(token, account)
}

// renew reports whether there is a better token than the one that got a 401.
func (c *call) renew() (better bool, err error) {
	token, account, err := c.Grants.Renew(c.in.Context(), c.user, c.token.Reveal())
	if err != nil || token == c.token.Reveal() {
		return false, err
	}
	if !c.body.replayable() {
		// Too late for this request, but the caller's next try will have it.
		return false, nil
	}
	return true, c.use(token, account)
}

func (c *call) use(token, account string) (err error) {
	if account == "" && c.account == "" && c.dialect.NeedsAccount() {
		if account, err = c.Grants.Account(c.in.Context(), c.user); err != nil {
			return err
		}
		// The lookup may have replaced the token.
		if token, _, err = c.Grants.Token(c.in.Context(), c.user); err != nil {
			return err
		}
	}
	if !c.token.Empty() && c.account == "" && account != c.grantAccount && c.mayWrite() {
		return errAccountChanged
	}
	c.token, c.grantAccount = secret.New(token), account
	return nil
}

// addCredentials is the one place where a token is put into a request.
func (c *call) addCredentials(out *http.Request) {
	account := cmp.Or(c.account, c.grantAccount)
	if !c.TokenInQuery {
		out.Header.Set("Authorization", "Bearer "+c.token.Reveal())
		if c.dialect.NeedsAccount() {
			out.Header.Set(accountHeader, account)
		}
		return
	}
	out.URL.RawQuery = addParam(out.URL.RawQuery, tokenParam, c.token.Reveal())
	if c.dialect.NeedsAccount() && !c.accountInQuery {
		out.URL.RawQuery = addParam(out.URL.RawQuery, accountParam, account)
	}
}
