package harvest

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"

	"golang.org/x/oauth2"
)

// AccountIDs returns the Harvest accounts that accessToken reaches, Forecast's
// left aside. A 401 is an *oauth2.RetrieveError with the code "invalid_token".
func (c *Client) AccountIDs(ctx context.Context, accessToken string) ([]string, error) {
	req, err := http.NewRequestWithContext(ctx, http.MethodGet, c.AuthURL+c.Dialect.AccountsPath, nil)
	if err != nil {
		return nil, err
	}
	req.Header.Set("Authorization", "Bearer "+accessToken)
	status, body, err := c.send(req)
	switch {
	case err != nil:
		return nil, err
	case status == http.StatusUnauthorized:
		return nil, &oauth2.RetrieveError{ErrorCode: "invalid_token"}
	case status != http.StatusOK:
		return nil, fmt.Errorf("the account list answered %d", status)
	}
	var list struct {
		Accounts []struct {
			ID      json.Number `json:"id"`
			Product string      `json:"product"`
		} `json:"accounts"`
	}
	if json.Unmarshal(body, &list) != nil {
		return nil, errors.New("the account list is not the JSON expected")
	}
	var ids []string
	for _, account := range list.Accounts {
		if account.Product == "harvest" {
			ids = append(ids, account.ID.String())
		}
	}
	return ids, nil
}
