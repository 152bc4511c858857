package harvest

import (
	"context"
	"errors"
	"net/http"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/secret"
)

// Refresh spends refreshToken, in exactly one request. A refusal that RFC 6749
// names is an *oauth2.RetrieveError with none of the response's text but the code.
// Otherwise whatever tokens the response held are returned, so either one may be empty.
func (c *Client) Refresh(ctx context.Context, refreshToken string) (*oauth2.Token, error) {
	return c.requestToken(ctx, func(ctx context.Context) (*oauth2.Token, error) {
		source := c.oauthConfig("").TokenSource(ctx, &oauth2.Token{RefreshToken: refreshToken})
		return source.Token()
	})
}

// A Consent is one browser's visit to Harvest's consent page.
type Consent struct {
	RedirectURL, State string
	// Implicit asks for a token in the URL's fragment, instead of a code.
	Implicit bool
	// Verifier is the PKCE secret, for the API version that has PKCE.
	Verifier secret.Value
}

// ConsentURL returns the page at which a person authorizes the application.
func (c *Client) ConsentURL(consent Consent) string {
	var options []oauth2.AuthCodeOption
	if consent.Implicit {
		options = append(options, oauth2.SetAuthURLParam("response_type", "token"))
	} else if c.APIVersion.PKCE {
		options = append(options, oauth2.S256ChallengeOption(consent.Verifier.Reveal()))
	}
	return c.oauthConfig(consent.RedirectURL).AuthCodeURL(consent.State, options...)
}

// Exchange spends the code that a consent gave, with results as for Refresh.
func (c *Client) Exchange(ctx context.Context, consent Consent, code string) (*oauth2.Token, error) {
	var options []oauth2.AuthCodeOption
	if c.APIVersion.PKCE {
		options = append(options, oauth2.VerifierOption(consent.Verifier.Reveal()))
	}
	return c.requestToken(ctx, func(ctx context.Context) (*oauth2.Token, error) {
		return c.oauthConfig(consent.RedirectURL).Exchange(ctx, code, options...)
	})
}

func (c *Client) oauthConfig(redirectURL string) *oauth2.Config {
	application := c.Application()
	consentOrigin := c.AuthURL
	if c.Subdomain != "" {
		consentOrigin = "https://" + c.Subdomain + "." + c.APIVersion.CompanyDomain
	}
	return &oauth2.Config{
		RedirectURL:  redirectURL,
		ClientID:     application.ID,
		ClientSecret: application.Secret.Reveal(),
		Endpoint: oauth2.Endpoint{
			AuthURL:  consentOrigin + "/oauth2/authorize",
			TokenURL: c.AuthURL + c.APIVersion.TokenPath,
			// Harvest refuses Basic authentication, and x/oauth2 sends the request twice if it is left to guess.
			AuthStyle: oauth2.AuthStyleInParams,
		},
	}
}

// requestToken makes a call to the token endpoint. It lets x/oauth2 write the request, through call,
// but reads the response itself. The library gives up on a response with a small oddity, and that
// response may hold the only copy of a token.
func (c *Client) requestToken(ctx context.Context, call func(context.Context) (*oauth2.Token, error)) (*oauth2.Token, error) {
	transport := &tokenTransport{client: c}
	ctx = context.WithValue(ctx, oauth2.HTTPClient, &http.Client{Transport: transport})
	_, err := call(ctx)
	if !errors.Is(err, errIntercepted) {
		// The library failed before it sent anything.
		return nil, secret.Unquoted(err)
	}
	return transport.token, transport.err
}

// errIntercepted is what x/oauth2 gets in place of a response.
var errIntercepted = errors.New("the response was read elsewhere")

// A tokenTransport sends one request to the token endpoint, and stores the outcome instead of returning it.
type tokenTransport struct {
	client *Client
	token  *oauth2.Token
	err    error
}

func (t *tokenTransport) RoundTrip(req *http.Request) (*http.Response, error) {
	resp, sendErr := t.client.send(req)
	// Even a response that was cut short may hold tokens.
	t.token, t.err = t.client.APIVersion.parseTokenResponse(resp)
	// If it holds none, the network's error explains that, unless the status already does.
	hasErrorStatus := resp.status >= http.StatusMultipleChoices
	if t.err != nil && sendErr != nil && !hasErrorStatus {
		t.err = sendErr
	}
	return nil, errIntercepted
}
