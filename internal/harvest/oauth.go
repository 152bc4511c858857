package harvest

import (
	"context"
	"errors"
	"net/http"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/secret"
)

// Refresh spends refreshToken, in exactly one request. A refusal that RFC 6749
// names is an *oauth2.RetrieveError holding only the code. Otherwise whatever
// tokens the reply held are returned, so either one may be empty.
func (c *Client) Refresh(ctx context.Context, refreshToken string) (*oauth2.Token, error) {
	return c.tokenCall(ctx, func(ctx context.Context) (*oauth2.Token, error) {
		return c.config().TokenSource(ctx, &oauth2.Token{RefreshToken: refreshToken}).Token()
	})
}

func (c *Client) config() *oauth2.Config {
	return &oauth2.Config{
		ClientID:     c.ClientID,
		ClientSecret: c.ClientSecret.Reveal(),
		Endpoint: oauth2.Endpoint{
			TokenURL: c.AuthURL + c.Dialect.TokenPath,
			// Harvest refuses Basic, and a library left to guess sends twice.
			AuthStyle: oauth2.AuthStyleInParams,
		},
	}
}

// tokenCall lets x/oauth2 write the request and keeps the reply from it: the
// library gives up on small oddities, when the reply is the only copy of a token.
func (c *Client) tokenCall(ctx context.Context, call func(context.Context) (*oauth2.Token, error)) (*oauth2.Token, error) {
	tap := &replyTap{client: c}
	_, err := call(context.WithValue(ctx, oauth2.HTTPClient, &http.Client{Transport: tap}))
	if !errors.Is(err, errReplyTaken) {
		return nil, secret.Unquoted(err)
	}
	return tap.token, tap.err
}

var errReplyTaken = errors.New("the reply was read elsewhere")

// A replyTap is a transport that keeps the outcome of a token call to itself.
type replyTap struct {
	client *Client
	token  *oauth2.Token
	err    error
}

func (t *replyTap) RoundTrip(req *http.Request) (*http.Response, error) {
	status, body, err := t.client.send(req)
	t.token, t.err = readReply(status, body, t.client.Dialect.TokenLife)
	if t.err != nil && err != nil {
		t.err = err
	}
	return nil, errReplyTaken
}
