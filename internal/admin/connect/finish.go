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

	"harvest-proxy/internal/admin/page"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/text"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/tokenstore"
)

const (
	identifyTimeout = 10 * time.Second
	// While Redis is unavailable, storing a grant is tried every storeRetryInterval for storeRetryTime.
	storeRetryInterval = 250 * time.Millisecond
	storeRetryTime     = 10 * time.Second
)

// A connection is an attempt that has its tokens.
type connection struct {
	attempt    attempt
	invitation Invitation
	auth       authorization
	// chosenAccountID is the account that the person has picked, if they were asked.
	chosenAccountID string
}

// finish checks the tokens, settles the account, and stores the grant. If it cannot settle the account, it
// shows a form instead, and runs again when that is posted.
func (h *handler) finish(w http.ResponseWriter, r *http.Request, c connection) error {
	ctx := r.Context()
	who, err := h.identify(ctx, c.auth.Token.AccessToken)
	if _, rejected := errors.AsType[*oauth2.RetrieveError](err); rejected {
		return errTokenRejected
	}
	identified := err == nil
	if !identified {
		h.log.Warn("could not ask Harvest who has connected", "user", c.invitation.User, "error", err)
	}

	accounts := h.candidateAccounts(c, who, identified)
	// The person could have edited the company in the consent page's address, so it is checked again here.
	requiredCompany := h.harvest.Subdomain
	switch {
	case requiredCompany != "" && !identified:
		return h.askPerson(ctx, w, c, screen{
			status: http.StatusBadGateway,
			title:  "Harvest did not confirm your company",
			text:   "Your approval is kept for an hour. Wait a moment, then try again.",
			failed: true,
			form:   retryForm(c.attempt.state),
		})
	case requiredCompany != "" && !isOnlyAccount(accounts, requiredCompany):
		return errWrongCompany
	case len(accounts) == 0 && identified && h.harvest.APIVersion.NeedsAccount():
		return errNoAccount
	case len(accounts) > 1:
		return h.askPerson(ctx, w, c, screen{
			status: http.StatusOK,
			title:  "Choose a Harvest account",
			text:   "Your login reaches more than one. Which should " + c.invitation.User + " use?",
			form:   accountForm(c.attempt.state, accounts),
		})
	}

	// If no account is known, the grant is stored without one, and the user's first request settles it.
	var account harvest.Account
	if len(accounts) == 1 {
		account = accounts[0]
	}
	if err := h.storeGrant(ctx, c, who, account.ID); err != nil {
		return err
	}
	h.writeConnected(w, r, c, who, account.Name)
	return nil
}

// identify asks Harvest whose token this is.
func (h *handler) identify(ctx context.Context, accessToken string) (harvest.Identity, error) {
	if accessToken == "" {
		return harvest.Identity{}, errors.New("the exchange gave only a refresh token")
	}
	ctx, cancel := context.WithTimeout(ctx, identifyTimeout)
	defer cancel()
	return h.harvest.Identify(ctx, accessToken)
}

// candidateAccounts returns the accounts that the grant could be for. The scope and the person's choice come
// through the browser, so they can only narrow Harvest's own list. They are taken on trust only if Harvest
// did not give that list.
func (h *handler) candidateAccounts(c connection, who harvest.Identity, identified bool) []harvest.Account {
	if !h.harvest.APIVersion.NeedsAccount() {
		return who.Accounts
	}
	if chosen := accountsInScope("harvest:"+c.chosenAccountID, who, identified); len(chosen) > 0 {
		return chosen
	}
	if granted := accountsInScope(c.auth.Scope, who, identified); len(granted) > 0 {
		return granted
	}
	return who.Accounts
}

// scopeAccountPattern finds the Harvest accounts in a scope such as "harvest:123 forecast:456".
var scopeAccountPattern = text.CompileLazily(`(?:^| )harvest:([1-9][0-9]*)\b`)

// accountsInScope returns the accounts that scope names. If identified is set, it leaves out those that who does not have.
func accountsInScope(scope string, who harvest.Identity, identified bool) []harvest.Account {
	var accounts []harvest.Account
	for _, match := range scopeAccountPattern().FindAllStringSubmatch(scope, -1) {
		id := match[1]
		i := slices.IndexFunc(who.Accounts, func(account harvest.Account) bool { return account.ID == id })
		if i >= 0 {
			accounts = append(accounts, who.Accounts[i])
		} else if !identified {
			accounts = append(accounts, harvest.Account{ID: id, Name: "Account " + id})
		}
	}
	return accounts
}

func isOnlyAccount(accounts []harvest.Account, id string) bool {
	return len(accounts) == 1 && strings.EqualFold(accounts[0].ID, id)
}

// askPerson saves the tokens as pending, and shows a page whose form resumes the attempt.
func (h *handler) askPerson(ctx context.Context, w http.ResponseWriter, c connection, question screen) error {
	if err := h.links.savePending(ctx, c.attempt, c.auth); err != nil {
		return err
	}
	writeScreen(w, question)
	return nil
}

// storeGrant stores the grant and uses the link up. If it cannot store the grant, the link stays usable.
func (h *handler) storeGrant(ctx context.Context, c connection, who harvest.Identity, accountID string) error {
	grant, err := tokenstore.NewGrant(c.auth.Token, accountID)
	if err != nil {
		return fmt.Errorf("%w: %w", errMalformed, err)
	}
	grant = grant.WithLogin(tokenstore.Login{Name: who.Name, Email: who.Email, Company: who.Company(accountID)})

	// The tokens may exist only in this request, so a short outage of Redis is waited out.
	deadline := time.Now().Add(storeRetryTime)
	err = h.reserveAndPut(ctx, c, grant)
	for problem.Is(err, problem.StoreUnavailable) && !time.Now().After(deadline) {
		time.Sleep(storeRetryInterval)
		err = h.reserveAndPut(ctx, c, grant)
	}
	if errors.Is(err, errLinkGone) {
		// Any reservation is another attempt's, and must not be released.
		return err
	}
	if err != nil {
		releaseErr := h.links.release(ctx, c.attempt)
		return errors.Join(err, releaseErr)
	}

	if err := h.links.deleteLink(ctx, c.attempt); err != nil {
		h.log.Warn("a used link could not be removed, and works until it expires", "user", c.invitation.User, "error", err)
	}
	return nil
}

func (h *handler) reserveAndPut(ctx context.Context, c connection, grant tokenstore.Grant) error {
	if err := h.links.reserve(ctx, c.attempt); err != nil {
		return err
	}
	_, err := h.grants.Reconnect(ctx, c.invitation.User, grant)
	return err
}

// writeConnected ends a successful attempt, at the link's return address or else on a page of our own.
func (h *handler) writeConnected(w http.ResponseWriter, r *http.Request, c connection, who harvest.Identity, company string) {
	h.deleteCookie(w, c.attempt.cookieName())
	h.setCookie(w, doneCookie, c.attempt.state, linkLifetime)
	if c.invitation.ReturnTo != "" {
		http.Redirect(w, r, c.invitation.ReturnTo, http.StatusSeeOther)
		return
	}
	writeScreen(w, screen{
		status: http.StatusOK,
		title:  "Connected",
		text:   "You can close this page.",
		facts: []page.Fact{
			{Name: "Harvest login", Value: describeIdentity(who)},
			{Name: "Company", Value: company},
			{Name: "Connected as", Value: c.invitation.User},
		},
	})
}

func describeIdentity(who harvest.Identity) string {
	if who.Name != "" && who.Email != "" {
		return who.Name + " (" + who.Email + ")"
	}
	return cmp.Or(who.Name, who.Email, "Harvest did not say")
}
