package harvest

import (
	"fmt"
	"io"
	"net/http"

	"harvest-proxy/internal/once"
	"harvest-proxy/internal/secret"
)

// maxReply bounds what is read of an answer from the OAuth origin.
const maxReply = 1 << 20

// A Client makes the proxy's own calls to Harvest. Its errors hold no secret
// and nothing that Harvest wrote freely. Each call needs a context with a deadline.
type Client struct {
	Dialect Dialect
	// APIURL and AuthURL are the origins to use in place of Harvest's own.
	APIURL, AuthURL string
	// TokenInQuery is where the API is sent a token.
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

// An answer is what came of one request. Its status is zero if nothing did.
type answer struct {
	status int
	header http.Header
	body   []byte
}

// send makes exactly one request, and never follows a redirect, which would take
// the credentials elsewhere. When the body breaks off, it returns both the part
// that came and the error.
func (c *Client) send(req *http.Request) (got answer, err error) {
	req = req.Clone(req.Context())
	req.Header.Set("Accept", "application/json")
	req.Header.Set("User-Agent", c.UserAgent)
	if err := once.Send(c.Transport, req, func(res *http.Response) {
		got.status, got.header = res.StatusCode, res.Header
		got.body, err = io.ReadAll(io.LimitReader(res.Body, maxReply))
	}); err != nil {
		return answer{}, fmt.Errorf("no answer from Harvest: %w", err)
	}
	if err != nil {
		err = fmt.Errorf("the answer from Harvest broke off: %w", secret.Unquoted(err))
	}
	return got, err
}
