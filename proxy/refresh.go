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

	"harvest-proxy/internal/problem"
)

// mayRefresh reports whether a request could be a client's own refresh.
func mayRefresh(in *http.Request) bool {
	return in.Method == http.MethodPost && strings.HasSuffix(in.URL.Path, "/oauth2/token")
}

// refreshToken returns the token that a request asks to refresh, in JSON, a form or its query, or else "".
func refreshToken(in *http.Request, body []byte) string {
	var asked struct {
		GrantType    string `json:"grant_type"`
		RefreshToken string `json:"refresh_token"`
	}
	// Clients do not all say which of the two they send.
	if json.Unmarshal(body, &asked) != nil {
		form, _ := url.ParseQuery(strings.TrimSpace(string(body)) + "&" + in.URL.RawQuery)
		// A name can hold "+", and never a space.
		asked.GrantType, asked.RefreshToken = form.Get("grant_type"), strings.ReplaceAll(form.Get("refresh_token"), " ", "+")
	}
	if asked.GrantType != "refresh_token" {
		return ""
	}
	return asked.RefreshToken
}

// answerRefresh answers a client that refreshes a placeholder, as Harvest's token endpoint would.
type answerRefresh struct {
	next   stage
	passes passes
	life   time.Duration
}

// A tokenReply is a token response or an error, as RFC 6749 has them.
type tokenReply struct {
	AccessToken  string `json:"access_token,omitempty"`
	RefreshToken string `json:"refresh_token,omitempty"`
	TokenType    string `json:"token_type,omitempty"`
	ExpiresIn    int    `json:"expires_in,omitempty"`
	Error        string `json:"error,omitempty"`
	Description  string `json:"error_description,omitempty"`
}

func (s *answerRefresh) serve(r *request, p *progress) (*answer, error) {
	if !r.refreshes {
		return s.next.serve(r, p)
	}
	res := &http.Response{StatusCode: http.StatusOK, Header: http.Header{"Content-Type": {"application/json"}, "Cache-Control": {"no-store"}}}
	reply := tokenReply{AccessToken: placeholder + r.user, RefreshToken: placeholder + r.user, TokenType: "bearer", ExpiresIn: int(s.life / time.Second)}
	if err := s.passes.exists(r); err != nil {
		why := problem.From(err, errGrantsFailed)
		if why.Code.Status() != http.StatusUnauthorized {
			// invalid_grant would make the client give up for good.
			return nil, why
		}
		why.Render(res.Header)
		res.StatusCode, reply = http.StatusBadRequest, tokenReply{Error: "invalid_grant", Description: why.Message}
	}
	body, err := json.Marshal(reply)
	res.Body, res.ContentLength = io.NopCloser(bytes.NewReader(body)), int64(len(body))
	res.Header.Set("Content-Length", strconv.Itoa(len(body)))
	return &answer{Response: res}, err
}
