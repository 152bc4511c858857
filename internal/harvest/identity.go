package harvest

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/secret"
)

// An Identity is whose a token is. Its names are Harvest's, and may hold anything.
type Identity struct {
	Name, Email string
	// Accounts are those at Harvest, not Forecast. In a dialect that names no
	// accounts there is one, and its ID is the company's subdomain.
	Accounts []Account
}

// An Account is a company at Harvest.
type Account struct{ ID, Name string }

// Company returns the name of the account with this id. With no id, that is the only account, if there is one.
func (who Identity) Company(id string) string {
	for _, account := range who.Accounts {
		if strings.EqualFold(account.ID, id) || id == "" && len(who.Accounts) == 1 {
			return account.Name
		}
	}
	return ""
}

// IdentifyIsLimited reports whether Identify asks the API, and so counts against its rate limit.
func (c *Client) IdentifyIsLimited() bool { return !c.Dialect.NeedsAccount() }

// Identify asks Harvest whose token this is. A 401 is an *oauth2.RetrieveError
// with the code "invalid_token".
func (c *Client) Identify(ctx context.Context, accessToken string) (Identity, error) {
	req, err := c.identityRequest(ctx, accessToken)
	if err != nil {
		return Identity{}, secret.Unquoted(err)
	}
	got, err := c.send(req)
	switch {
	case err != nil:
		return Identity{}, err
	case got.status == http.StatusUnauthorized:
		return Identity{}, &oauth2.RetrieveError{ErrorCode: "invalid_token"}
	case got.status != http.StatusOK:
		return Identity{}, fmt.Errorf("%s answered %d", req.URL.Path, got.status)
	}
	return readIdentity(got.body)
}

func (c *Client) identityRequest(ctx context.Context, accessToken string) (*http.Request, error) {
	address, inQuery := c.APIURL+c.Dialect.WhoAmIPath, c.TokenInQuery
	if c.Dialect.NeedsAccount() {
		address, inQuery = c.AuthURL+c.Dialect.AccountsPath, false
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	if inQuery {
		req.URL.RawQuery = "access_token=" + url.QueryEscape(accessToken)
	} else {
		req.Header.Set("Authorization", "Bearer "+accessToken)
	}
	if c.Dialect.NeedsFormat {
		req.Header.Set("Content-Type", "application/json")
	}
	return req, nil
}

// readIdentity reads either dialect's answer.
func readIdentity(body []byte) (Identity, error) {
	var answer struct {
		User struct {
			FirstName string `json:"first_name"`
			LastName  string `json:"last_name"`
			Email     string `json:"email"`
		} `json:"user"`
		Accounts []struct {
			ID      json.Number `json:"id"`
			Name    string      `json:"name"`
			Product string      `json:"product"`
		} `json:"accounts"`
		Company struct {
			Name string `json:"name"`
			// Harvest has spelled it both ways.
			Hyphened    string `json:"base-uri"`
			Underscored string `json:"base_uri"`
		} `json:"company"`
	}
	if json.Unmarshal(body, &answer) != nil {
		return Identity{}, errors.New("the answer about the token's owner is not the JSON expected")
	}
	who := Identity{Name: strings.TrimSpace(answer.User.FirstName + " " + answer.User.LastName), Email: answer.User.Email}
	for _, account := range answer.Accounts {
		if account.Product == "harvest" {
			who.Accounts = append(who.Accounts, Account{account.ID.String(), account.Name})
		}
	}
	if site, err := url.Parse(cmp.Or(answer.Company.Hyphened, answer.Company.Underscored)); err == nil && site.Hostname() != "" {
		subdomain, _, _ := strings.Cut(strings.ToLower(site.Hostname()), ".")
		who.Accounts = append(who.Accounts, Account{subdomain, cmp.Or(answer.Company.Name, site.Hostname())})
	}
	return who, nil
}

// AccountIDs returns the ids of the accounts that Identify finds.
func (c *Client) AccountIDs(ctx context.Context, accessToken string) (ids []string, err error) {
	who, err := c.Identify(ctx, accessToken)
	for _, account := range who.Accounts {
		ids = append(ids, account.ID)
	}
	return ids, err
}

// Ping asks address a question without credentials, to see whether it answers.
func (c *Client) Ping(ctx context.Context, address string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return err
	}
	got, err := c.send(req)
	if err == nil && got.status >= http.StatusInternalServerError {
		err = fmt.Errorf("it answered %d", got.status)
	}
	return err
}
