package harvest

import (
	"fmt"
	"io"
	"net/http"

	"harvest-proxy/internal/base/once"
	"harvest-proxy/internal/base/secret"
)

// maxBodySize bounds what a Client reads of a response's body.
const maxBodySize = 1 << 20

// A Client makes the proxy's own calls to Harvest. Its errors hold no secret,
// and no free text from Harvest. Each call needs a context with a deadline.
type Client struct {
	APIVersion APIVersion
	// APIURL and AuthURL are the origins of the API and of the OAuth endpoints.
	APIURL, AuthURL string
	// TokenInQuery sends the API its token in the query, and not in a header.
	TokenInQuery bool
	// Subdomain, if set, is the only company that may authorize.
	Subdomain string
	// Application returns the OAuth application's credentials, which may change from call to call.
	Application func() Application
	UserAgent   string
	Transport   http.RoundTripper
}

// An Application is the proxy's registration at Harvest.
type Application struct {
	ID     string
	Secret secret.Value
}

// A response is an HTTP response with its body read. Its status is zero if none arrived.
type response struct {
	status int
	header http.Header
	body   []byte
}

// send makes exactly one request, and never follows a redirect, which would take
// the credentials elsewhere. If the body is cut short, it returns both the part
// that arrived and the error.
func (c *Client) send(req *http.Request) (response, error) {
	req = req.Clone(req.Context())
	req.Header.Set("Accept", "application/json")
	req.Header.Set("User-Agent", c.UserAgent)

	var resp response
	var readErr error
	err := once.Send(c.Transport, req, func(raw *http.Response) {
		resp.status = raw.StatusCode
		resp.header = raw.Header
		resp.body, readErr = io.ReadAll(io.LimitReader(raw.Body, maxBodySize))
	})
	if err != nil {
		return response{}, fmt.Errorf("no response from Harvest: %w", err)
	}
	if readErr != nil {
		return resp, fmt.Errorf("the response from Harvest was cut short: %w", secret.Unquoted(readErr))
	}
	return resp, nil
}
