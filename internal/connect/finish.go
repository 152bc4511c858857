package connect

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/http"
	"slices"
	"strings"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/lazy"
	"harvest-proxy/internal/page"
	"harvest-proxy/internal/problem"
	"harvest-proxy/tokenstore"
)

// A connection is a visit that has its tokens.
type connection struct {
	visit
	Invitation
	authorization
	// chosen is the account that the person has picked, if they were asked.
	chosen string
}

// finish checks the tokens, settles the account, and stores the grant.
func (h *handler) finish(w http.ResponseWriter, r *http.Request, c connection) error {
	ctx := r.Context()
	who, err := h.identify(ctx, c.Token.AccessToken)
	if _, rejected := errors.AsType[*oauth2.RetrieveError](err); rejected {
		return errTokenRejected
	}
	identified := err == nil
	if !identified {
		h.log.Warn("could not ask Harvest who has connected", "user", c.User, "error", err)
	}

	accounts := h.candidates(c, who, identified)
	switch only := h.harvest.Subdomain; {
	case only != "" && !identified:
		// The person could have edited the consent page's address, so the company must be checked.
		return h.askPerson(w, r, c, screen{
			Status: http.StatusBadGateway, Title: "Harvest did not confirm your company", Failed: true, Form: retryForm,
			Text: "Your approval is kept for an hour. Wait a moment, then try again.",
		})
	case only != "" && (len(accounts) != 1 || !strings.EqualFold(accounts[0].ID, only)):
		return errWrongCompany
	case len(accounts) == 0 && identified && h.harvest.Dialect.NeedsAccount():
		return errNoAccount
	case len(accounts) > 1:
		return h.askPerson(w, r, c, screen{
			Status: http.StatusOK, Title: "Choose a Harvest account", Form: accountForm, Accounts: accounts,
			Text: "Your login reaches more than one. Which should " + c.User + " use?",
		})
	}

	var account harvest.Account
	if len(accounts) == 1 {
		account = accounts[0]
	}
	if err := h.store(ctx, c, account.ID, tokenstore.Login{Name: who.Name, Email: who.Email, Company: who.Company(account.ID)}); err != nil {
		return err
	}
	h.setCookie(w, c.cookieName(), "", 0)
	h.setCookie(w, doneCookie, c.state, linkLife)
	if c.ReturnTo != "" {
		http.Redirect(w, r, c.ReturnTo, http.StatusSeeOther)
		return nil
	}
	screen{Status: http.StatusOK, Title: "Connected", Text: "You can close this page.", Facts: []page.Fact{
		{Name: "Harvest login", Value: describe(who)}, {Name: "Company", Value: account.Name}, {Name: "Connected as", Value: c.User},
	}}.write(w)
	return nil
}

func describe(who harvest.Identity) string {
	if who.Name != "" && who.Email != "" {
		return who.Name + " (" + who.Email + ")"
	}
	return cmp.Or(who.Name, who.Email, "Harvest did not say")
}

func (h *handler) identify(ctx context.Context, accessToken string) (harvest.Identity, error) {
	if accessToken == "" {
		return harvest.Identity{}, errors.New("the exchange gave only a refresh token")
	}
	ctx, cancel := context.WithTimeout(ctx, 10*time.Second)
	defer cancel()
	return h.harvest.Identify(ctx, accessToken)
}

var scopedAccount = lazy.Compile(`(?:^| )harvest:([1-9][0-9]*)\b`)

// candidates returns the accounts that the grant could be for. The scope and the
// person's choice come through the browser, so they only narrow Harvest's own
// list, and stand alone only when that could not be had.
func (h *handler) candidates(c connection, who harvest.Identity, identified bool) []harvest.Account {
	if !h.harvest.Dialect.NeedsAccount() {
		return who.Accounts
	}
	accounts := who.Accounts
	for _, wish := range []string{c.Scope, "harvest:" + c.chosen} {
		var wished []harvest.Account
		for _, match := range scopedAccount().FindAllStringSubmatch(wish, -1) {
			at := slices.IndexFunc(who.Accounts, func(a harvest.Account) bool { return a.ID == match[1] })
			if at >= 0 {
				wished = append(wished, who.Accounts[at])
			} else if !identified {
				wished = append(wished, harvest.Account{ID: match[1], Name: "Account " + match[1]})
			}
		}
		if len(wished) > 0 {
			accounts = wished
		}
	}
	return accounts
}

// askPerson parks the tokens, and shows a form that resumes with them.
func (h *handler) askPerson(w http.ResponseWriter, r *http.Request, c connection, question screen) error {
	if err := h.links.park(r.Context(), c.visit, c.authorization); err != nil {
		return err
	}
	question.State = c.state
	question.write(w)
	return nil
}

// store saves the grant and uses up the link, and rides out a blip in Redis.
func (h *handler) store(ctx context.Context, c connection, accountID string, login tokenstore.Login) error {
	grant, err := tokenstore.NewGrant(c.Token, accountID)
	if err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	for giveUp := time.Now().Add(10 * time.Second); ; time.Sleep(250 * time.Millisecond) {
		if err = h.links.reserve(ctx, c.visit); err == nil {
			_, err = h.grants.Put(ctx, c.User, grant.WithLogin(login))
		}
		if !problem.Is(err, problem.StoreUnavailable) || time.Now().After(giveUp) {
			break
		}
	}
	switch {
	case errors.Is(err, errLinkGone):
		return err
	case err != nil:
		return errors.Join(err, h.links.release(ctx, c.visit))
	}
	if err := h.links.useUp(ctx, c.visit); err != nil {
		h.log.Warn("a used link could not be removed, and works until it expires", "user", c.User, "error", err)
	}
	return nil
}
