package admin

import (
	"cmp"
	"context"
	"net/url"

	"harvest-proxy/internal/admin/connect"
	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
)

// The OAuth flows that a link can use.
const (
	codeFlow     = "code"
	implicitFlow = "implicit"
)

// LinkOptions says how a link connects its user.
type LinkOptions struct {
	// Flow is "code", "implicit", or empty for "code".
	Flow string `json:"flow"`
	// ReturnTo, if set, is where the browser is sent after it has connected, instead of to the proxy's last page.
	ReturnTo string `json:"return_to"`
}

// Connect returns a link by which user can authorize.
func (g *Grants) Connect(ctx context.Context, user string, options LinkOptions) (connect.Link, error) {
	if !naming.ValidUser(user) {
		return connect.Link{}, naming.ErrInvalidUser
	}
	options.Flow = cmp.Or(options.Flow, codeFlow)
	if err := g.checkLinkOptions(options); err != nil {
		return connect.Link{}, err
	}
	invitation := connect.Invitation{
		User:     user,
		Implicit: options.Flow == implicitFlow,
		ReturnTo: options.ReturnTo,
	}
	link, err := g.Links.Create(ctx, invitation)
	if err != nil {
		return connect.Link{}, err
	}
	g.Log.Info("connect link made", "user", user, "flow", options.Flow)
	return link, nil
}

// checkLinkOptions returns an error if a link with these options could not work.
func (g *Grants) checkLinkOptions(options LinkOptions) error {
	switch {
	case g.Links == nil:
		return problem.New(problem.BadRequest,
			"There are no connect pages to link to. Set PROXY_PUBLIC_URL to the address at which browsers reach them.")
	case options.Flow != codeFlow && options.Flow != implicitFlow:
		return problem.New(problem.BadRequest, "The flow must be code or implicit.")
	case options.Flow == codeFlow && g.Harvest.Application().Secret.Empty():
		return problem.New(problem.BadRequest, "The code flow needs the application's secret. Set HARVEST_CLIENT_SECRET.")
	case options.ReturnTo != "" && !isHTTPURL(options.ReturnTo):
		return problem.New(problem.BadRequest, "The address to return to must be a whole http or https URL.")
	}
	return nil
}

// isHTTPURL reports whether address is an absolute http or https URL.
func isHTTPURL(address string) bool {
	parsed, err := url.Parse(address)
	if err != nil || parsed.Host == "" {
		return false
	}
	return parsed.Scheme == "https" || parsed.Scheme == "http"
}
