package harvest

import (
	"context"
	"errors"
	"net/http"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/secret"
)

// Refresh spends refreshToken, in exactly one request. A refusal that RFC 6749
// names is an *oauth2.RetrieveError with none of the reply's text but the code.
// Otherwise whatever tokens the reply held are returned, so either one may be empty.
func (c *Client) Refresh(ctx context.Context, refreshToken string) (*oauth2.Token, error) {
	return c.tokenCall(ctx, func(ctx context.Context) (*oauth2.Token, error) {
		return c.config("").TokenSource(ctx, &oauth2.Token{RefreshToken: refreshToken}).Token()
	})
}

// A Consent is one browser's visit to Harvest's consent page.
type Consent struct {
	RedirectURL, State string
	// Implicit asks for a token in the URL's fragment, instead of a code.
	Implicit bool
	// Verifier is the PKCE secret, for the dialect that has PKCE.
	Verifier secret.Value
}

// ConsentURL returns the page at which a person authorizes the application.
func (c *Client) ConsentURL(consent Consent) string {
	var options []oauth2.AuthCodeOption
	if consent.Implicit {
		options = append(options, oauth2.SetAuthURLParam("response_type", "token"))
	} else if c.Dialect.PKCE {
		options = append(options, oauth2.S256ChallengeOption(consent.Verifier.Reveal()))
	}
	return c.config(consent.RedirectURL).AuthCodeURL(consent.State, options...)
}

// Exchange spends the code that a consent gave, with results as for Refresh.
func (c *Client) Exchange(ctx context.Context, consent Consent, code string) (*oauth2.Token, error) {
	var options []oauth2.AuthCodeOption
	if c.Dialect.PKCE {
		options = append(options, oauth2.VerifierOption(consent.Verifier.Reveal()))
	}
	return c.tokenCall(ctx, func(ctx context.Context) (*oauth2.Token, error) {
		return c.config(consent.RedirectURL).Exchange(ctx, code, options...)
	})
}

func (c *Client) config(redirectURL string) *oauth2.Config {
	consentOrigin, application := c.AuthURL, c.Application()
	if c.Subdomain != "" {
		consentOrigin = "https://" + c.Subdomain + "." + c.Dialect.CompanyDomain
	}
	return &oauth2.Config{
		RedirectURL:  redirectURL,
		ClientID:     application.ID,
		ClientSecret: application.Secret.Reveal(),
		Endpoint: oauth2.Endpoint{
			AuthURL:  consentOrigin + "/oauth2/authorize",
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
	got, err := t.client.send(req)
	t.token, t.err = t.client.Dialect.readReply(got)
	if t.err != nil && err != nil && got.status < http.StatusMultipleChoices {
		t.err = err
	}
	return nil, errReplyTaken
}
