// Package admin is what an operator can do to grants. The admin API, the
// commands and the console are three ways to the same Grants.
package admin

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net/url"
	"strings"

	"harvest-proxy/internal/connect"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/username"
	"harvest-proxy/tokenstore"
)

// MaxInput bounds the JSON of one grant.
const MaxInput = 64 << 10

// Grants makes changes to grants, and logs one line for each.
type Grants struct {
	Store *tokenstore.Store
	// Links is nil if there are no connect pages.
	Links   *connect.Links
	Harvest *harvest.Client
	// Log already says by which way the changes come.
	Log *slog.Logger
}

func (g *Grants) logChange(action, user string) {
	g.Log.Info("grant changed", "action", action, "user", user)
}

// Check reports a grant that could never work in the configured dialect.
func (g *Grants) Check(grant tokenstore.Grant) error {
	if g.Harvest.Dialect.NeedsAccount() && strings.Trim(grant.AccountID(), "0123456789") != "" {
		return errors.New("account_id must be a positive whole number")
	}
	return nil
}

// PutJSON is Put for Harvest's token response, or a plain record.
func (g *Grants) PutJSON(ctx context.Context, user string, data []byte) (tokenstore.Status, error) {
	grant, err := tokenstore.ParseGrant(data)
	if err == nil {
		err = g.Check(grant)
	}
	if err != nil {
		return tokenstore.Status{}, problem.New(problem.BadRequest,
			"That is not a grant, and nothing was stored: "+err.Error()+". Give Harvest's token response, or a record with access_token or refresh_token.")
	}
	return g.Put(ctx, user, grant)
}

// Put stores user's grant, in place of any other.
func (g *Grants) Put(ctx context.Context, user string, grant tokenstore.Grant) (tokenstore.Status, error) {
	status, err := g.Store.Put(ctx, user, grant)
	if err == nil {
		g.logChange("put", user)
	}
	return status, err
}

// Import stores a batch of grants, and returns how many it stored.
func (g *Grants) Import(ctx context.Context, grants map[string]tokenstore.Grant, options tokenstore.ImportOptions) (int, error) {
	stored, err := g.Store.Import(ctx, grants, options)
	g.logImports(stored, options)
	return len(stored), err
}

// Restore stores the grants in a backup, and tells progress how many of each batch it has read and stored.
func (g *Grants) Restore(ctx context.Context, file io.ReadSeeker, options tokenstore.ImportOptions, progress func(read, stored int), skipped func(user string, why error)) error {
	return g.Store.Restore(ctx, file, options, func(read int, stored []string) {
		g.logImports(stored, options)
		progress(read, len(stored))
	}, skipped)
}

func (g *Grants) logImports(users []string, options tokenstore.ImportOptions) {
	for _, user := range users {
		if !options.DryRun {
			g.logChange("import", user)
		}
	}
}

// Refresh refreshes user's grant now.
func (g *Grants) Refresh(ctx context.Context, user string) (tokenstore.Status, error) {
	status, err := g.Store.Refresh(ctx, user)
	if err == nil {
		g.logChange("refresh", user)
	}
	return status, err
}

// Delete removes user's grant.
func (g *Grants) Delete(ctx context.Context, user string) error {
	existed, err := g.Store.Delete(ctx, user)
	if err != nil {
		return err
	}
	if !existed {
		return problem.New(problem.NotConnected, "No grant is stored for this user, so none was deleted. Check the name, which is case-sensitive.")
	}
	g.logChange("delete", user)
	return nil
}

// LinkOptions is how a link should connect its user.
type LinkOptions struct {
	// Flow is "code", "implicit", or empty for "code".
	Flow string `json:"flow"`
	// ReturnTo, if set, takes the place of the last page.
	ReturnTo string `json:"return_to"`
}

// Connect returns a link by which user can authorize.
func (g *Grants) Connect(ctx context.Context, user string, options LinkOptions) (connect.Link, error) {
	flow := cmp.Or(options.Flow, "code")
	back, err := url.Parse(options.ReturnTo)
	var fault string
	switch {
	case !username.Valid(user):
		return connect.Link{}, username.ErrInvalid
	case g.Links == nil:
		fault = "There are no connect pages to link to. Set PROXY_PUBLIC_URL to the address at which browsers reach them."
	case flow != "code" && flow != "implicit":
		fault = "The flow must be code or implicit."
	case flow == "code" && g.Harvest.Application().Secret.Empty():
		fault = "The code flow needs the application's secret. Set HARVEST_CLIENT_SECRET."
	case options.ReturnTo != "" && (err != nil || back.Host == "" || back.Scheme != "https" && back.Scheme != "http"):
		fault = "The address to return to must be a whole http or https URL."
	}
	if fault != "" {
		return connect.Link{}, problem.New(problem.BadRequest, fault)
	}
	link, err := g.Links.Create(ctx, connect.Invitation{User: user, Implicit: flow == "implicit", ReturnTo: options.ReturnTo})
	if err == nil {
		g.Log.Info("connect link made", "user", user, "flow", flow)
	}
	return link, err
}
