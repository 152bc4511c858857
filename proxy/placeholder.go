package proxy

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/traffic/inbound"
)

// mayBeRefresh reports whether a request could be a client's own refresh.
func mayBeRefresh(in *http.Request) bool {
	return in.Method == http.MethodPost && strings.HasSuffix(in.URL.Path, "/oauth2/token")
}

// refreshTokenOf returns the token that a request asks to refresh, in JSON, a form or its query. It returns "" if there is none.
func refreshTokenOf(in *http.Request, body []byte) string {
	var params struct {
		GrantType    string `json:"grant_type"`
		RefreshToken string `json:"refresh_token"`
	}
	// Not all clients send a true Content-Type, so try JSON and then a form.
	if err := json.Unmarshal(body, &params); err != nil {
		form, _ := url.ParseQuery(strings.TrimSpace(string(body)) + "&" + in.URL.RawQuery)
		params.GrantType = form.Get("grant_type")
		// A user's name can hold "+" but never a space, so a space is a "+" that the client did not escape.
		params.RefreshToken = strings.ReplaceAll(form.Get("refresh_token"), " ", "+")
	}
	if params.GrantType != "refresh_token" {
		return ""
	}
	return params.RefreshToken
}

// placeholderStage responds to a client that refreshes a placeholder, as Harvest's token endpoint would.
type placeholderStage struct {
	next      stage
	source    credentialSource
	tokenLife time.Duration
}

// A tokenResponse is a new token or an error, as RFC 6749 has them.
type tokenResponse struct {
	AccessToken  string `json:"access_token,omitempty"`
	RefreshToken string `json:"refresh_token,omitempty"`
	TokenType    string `json:"token_type,omitempty"`
	ExpiresIn    int    `json:"expires_in,omitempty"`
	Error        string `json:"error,omitempty"`
	Description  string `json:"error_description,omitempty"`
}

func (s *placeholderStage) serve(req *request, state *requestState) (*response, error) {
	if !req.refreshesPlaceholder {
		return s.next.serve(req, state)
	}
	header := http.Header{"Content-Type": {"application/json"}, "Cache-Control": {"no-store"}}
	err := s.source.checkGrant(req)
	if err == nil {
		return newTokenResponse(http.StatusOK, header, tokenResponse{
			AccessToken:  inbound.PlaceholderPrefix + req.user,
			RefreshToken: inbound.PlaceholderPrefix + req.user,
			TokenType:    "bearer",
			ExpiresIn:    int(s.tokenLife / time.Second),
		})
	}
	failure := problem.From(err, errGrantsFailed)
	if failure.Code.Status() != http.StatusUnauthorized {
		// The failure may pass, and invalid_grant would make the client give up for good.
		return nil, failure
	}
	// The headers are the proxy's usual ones, but the body must be OAuth's.
	failure.Render(header)
	return newTokenResponse(http.StatusBadRequest, header, tokenResponse{Error: "invalid_grant", Description: failure.Message})
}

func newTokenResponse(status int, header http.Header, content tokenResponse) (*response, error) {
	body, err := json.Marshal(content)
	if err != nil {
		return nil, err
	}
	header.Set("Content-Length", strconv.Itoa(len(body)))
	return &response{Response: &http.Response{
		StatusCode:    status,
		Header:        header,
		Body:          io.NopCloser(bytes.NewReader(body)),
		ContentLength: int64(len(body)),
	}}, nil
}
