// Package admin holds what an operator can do to grants. The admin API, which is served here, the
// commands and the console all call the same methods of Grants, so they check and log alike.
package admin

import (
	"context"
	"errors"
	"io"
	"log/slog"
	"strings"

	"harvest-proxy/internal/admin/connect"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/shutdown"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/tokenstore"
)

// MaxInput is the most bytes that the JSON of one grant may have.
const MaxInput = 64 << 10

// Grants makes changes to grants, and logs one line for each.
type Grants struct {
	Store *tokenstore.Store
	// Links is nil if there are no connect pages.
	Links   *connect.Links
	Harvest *harvest.Client
	// Log should already have an attribute that says where the changes come from, such as the API or the console.
	Log *slog.Logger
}

func (g *Grants) logChange(action, user string) {
	g.Log.Info("grant changed", "action", action, "user", user)
}

// Check returns an error for a grant that could never work with the configured API version.
func (g *Grants) Check(grant tokenstore.Grant) error {
	onlyDigits := strings.Trim(grant.AccountID(), "0123456789") == ""
	if g.Harvest.APIVersion.NeedsAccount() && !onlyDigits {
		return errors.New("account_id must be a positive whole number")
	}
	return nil
}

// PutJSON parses and checks Harvest's token response, or a plain record, and stores it as Put does.
func (g *Grants) PutJSON(ctx context.Context, user string, data []byte) (tokenstore.Status, error) {
	grant, err := tokenstore.ParseGrant(data)
	if err != nil {
		return tokenstore.Status{}, notAGrant(err)
	}
	if err := g.Check(grant); err != nil {
		return tokenstore.Status{}, notAGrant(err)
	}
	return g.Put(ctx, user, grant)
}

func notAGrant(reason error) error {
	return problem.New(problem.BadRequest, "That is not a grant, and nothing was stored: "+reason.Error()+
		". Give Harvest's token response, or a record with access_token or refresh_token.")
}

// Put stores user's grant, in place of any other.
func (g *Grants) Put(ctx context.Context, user string, grant tokenstore.Grant) (tokenstore.Status, error) {
	status, err := g.Store.Put(ctx, user, grant)
	if err == nil {
		g.logChange("put", user)
	}
	return status, err
}

// Reconnect is Put for an authorization that the person has only just given. It also works after a key is lost.
func (g *Grants) Reconnect(ctx context.Context, user string, grant tokenstore.Grant) (tokenstore.Status, error) {
	status, err := g.Store.Reconnect(ctx, user, grant)
	if err == nil {
		g.logChange("put", user)
	}
	return status, err
}

// Import stores a batch of grants. It returns how many it stored, even if it fails part of the way.
func (g *Grants) Import(ctx context.Context, grants map[string]tokenstore.Grant, options tokenstore.ImportOptions) (int, error) {
	stored, err := g.Store.Import(ctx, grants, options)
	g.logImports(stored, options)
	return len(stored), err
}

// Restore stores the grants in a backup. After each batch it calls progress with how many of the batch
// it has read and stored. It calls skipped for each user whose record in Redis cannot be read.
func (g *Grants) Restore(
	ctx context.Context,
	file io.ReadSeeker,
	options tokenstore.ImportOptions,
	progress func(read, stored int),
	skipped func(user string, why error),
) error {
	afterBatch := func(read int, stored []string) {
		g.logImports(stored, options)
		progress(read, len(stored))
	}
	return g.Store.Restore(ctx, file, options, afterBatch, skipped)
}

func (g *Grants) logImports(users []string, options tokenstore.ImportOptions) {
	if options.DryRun {
		return
	}
	for _, user := range users {
		g.logChange("import", user)
	}
}

var errDraining = problem.New(problem.Overloaded,
	"This proxy is shutting down, and starts no more refreshes. The grant is unchanged, so try again at another pod.")

// Refresh refreshes user's grant now, even if it is not due.
func (g *Grants) Refresh(ctx context.Context, user string) (tokenstore.Status, error) {
	status, err := g.Store.Refresh(ctx, user)
	if errors.Is(err, shutdown.ErrDraining) {
		return status, errDraining
	}
	if err == nil {
		g.logChange("refresh", user)
	}
	return status, err
}

// Delete removes user's grant. It is an error if there is none, since the name may be misspelled.
func (g *Grants) Delete(ctx context.Context, user string) error {
	existed, err := g.Store.Delete(ctx, user)
	if err != nil {
		return err
	}
	if !existed {
		return problem.New(problem.NotConnected,
			"No grant is stored for this user, so none was deleted. Check the name, which is case-sensitive.")
	}
	g.logChange("delete", user)
	return nil
}
