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

	"harvest-proxy/internal/base/secret"
)

// An Identity is the owner of a token. Its text comes from Harvest unchecked, and may hold anything.
type Identity struct {
	Name, Email string
	// Accounts are those at Harvest, not Forecast. In an API version that names no
	// accounts there is one, and its ID is the company's subdomain.
	Accounts []Account
}

// An Account is a company at Harvest.
type Account struct{ ID, Name string }

// Company returns the name of the account with this id, or "". An empty id stands for the only account, if there is just one.
func (who Identity) Company(id string) string {
	if id == "" && len(who.Accounts) == 1 {
		return who.Accounts[0].Name
	}
	for _, account := range who.Accounts {
		if strings.EqualFold(account.ID, id) {
			return account.Name
		}
	}
	return ""
}

// IdentifyIsLimited reports whether Identify asks the API, and so counts against its rate limit.
func (c *Client) IdentifyIsLimited() bool { return !c.APIVersion.NeedsAccount() }

// Identify asks Harvest whose token this is. A 401 is an *oauth2.RetrieveError
// with the code "invalid_token".
func (c *Client) Identify(ctx context.Context, accessToken string) (Identity, error) {
	req, err := c.identityRequest(ctx, accessToken)
	if err != nil {
		return Identity{}, secret.Unquoted(err)
	}
	resp, err := c.send(req)
	switch {
	case err != nil:
		return Identity{}, err
	case resp.status == http.StatusUnauthorized:
		return Identity{}, &oauth2.RetrieveError{ErrorCode: "invalid_token"}
	case resp.status != http.StatusOK:
		return Identity{}, fmt.Errorf("%s answered %d", req.URL.Path, resp.status)
	}
	return parseIdentity(resp.body)
}

// identityRequest asks for the list of accounts if the API version has one, and otherwise for the API's own "who am I".
func (c *Client) identityRequest(ctx context.Context, accessToken string) (*http.Request, error) {
	address := c.APIURL + c.APIVersion.WhoAmIPath
	inQuery := c.TokenInQuery
	if c.APIVersion.NeedsAccount() {
		address = c.AuthURL + c.APIVersion.AccountsPath
		inQuery = false
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return nil, err
	}
	if inQuery {
		req.URL.RawQuery = TokenParam + "=" + url.QueryEscape(accessToken)
	} else {
		req.Header.Set("Authorization", "Bearer "+accessToken)
	}
	if c.APIVersion.NeedsFormat {
		req.Header.Set("Content-Type", "application/json")
	}
	return req, nil
}

// parseIdentity reads the response of either API version.
func parseIdentity(body []byte) (Identity, error) {
	var parsed struct {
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
			Hyphenated  string `json:"base-uri"`
			Underscored string `json:"base_uri"`
		} `json:"company"`
	}
	if err := json.Unmarshal(body, &parsed); err != nil {
		// The decoder's own error could quote the body.
		return Identity{}, errors.New("the response about the token's owner is not the JSON expected")
	}
	who := Identity{
		Name:  strings.TrimSpace(parsed.User.FirstName + " " + parsed.User.LastName),
		Email: parsed.User.Email,
	}
	// v2 lists accounts.
	for _, account := range parsed.Accounts {
		if account.Product == "harvest" {
			who.Accounts = append(who.Accounts, Account{ID: account.ID.String(), Name: account.Name})
		}
	}
	// v1 gives the address of one company.
	site, err := url.Parse(cmp.Or(parsed.Company.Hyphenated, parsed.Company.Underscored))
	if err == nil && site.Hostname() != "" {
		subdomain, _, _ := strings.Cut(strings.ToLower(site.Hostname()), ".")
		who.Accounts = append(who.Accounts, Account{ID: subdomain, Name: cmp.Or(parsed.Company.Name, site.Hostname())})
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

// Ping sends address a GET without credentials. Any response with a status below 500 counts as success.
func (c *Client) Ping(ctx context.Context, address string) error {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err != nil {
		return err
	}
	resp, err := c.send(req)
	if err == nil && resp.status >= http.StatusInternalServerError {
		err = fmt.Errorf("it answered %d", resp.status)
	}
	return err
}
