package admin

import (
	"context"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/tokenstore"
)

// States are all that a list can show.
var States = []tokenstore.State{tokenstore.Active, tokenstore.RefreshFailing, tokenstore.NeedsReauthorization, tokenstore.Unreadable}

// StateNames lists States, for messages.
const StateNames = "active, refresh_failing, needs_reauthorization or unreadable"

// CheckState reports a state that no grant can be in. The empty one stands for any.
func CheckState(state tokenstore.State) error {
	if state != "" && !slices.Contains(States, state) {
		return problem.New(problem.BadRequest, "The state must be "+StateNames+".")
	}
	return nil
}

// List is tokenstore.Store.List for the grants in one state, or for all if that is empty.
// A page that is not the last can be short, or even empty, if few of very many grants are in the state.
func (g *Grants) List(ctx context.Context, state tokenstore.State, cursor string) (page []tokenstore.Status, next string, err error) {
	const enough, longest = 100, 10 * time.Second
	if err := CheckState(state); err != nil {
		return nil, "", err
	}
	for began := time.Now(); ; cursor = next {
		var step []tokenstore.Status
		if step, next, err = g.Store.List(ctx, cursor); err != nil {
			return nil, "", err
		}
		page = append(page, slices.DeleteFunc(step, func(s tokenstore.Status) bool { return state != "" && s.State != state })...)
		if next == "" || len(page) >= enough || time.Since(began) > longest {
			slices.SortFunc(page, func(a, b tokenstore.Status) int { return strings.Compare(a.User, b.User) })
			return page, next, nil
		}
	}
}

// EachPage visits every page of List, and holds only one at a time.
func (g *Grants) EachPage(ctx context.Context, state tokenstore.State, visit func(page []tokenstore.Status, last bool) error) error {
	for cursor := ""; ; {
		page, next, err := g.List(ctx, state, cursor)
		if err == nil {
			err = visit(page, next == "")
		}
		if cursor = next; err != nil || cursor == "" {
			return err
		}
	}
}
