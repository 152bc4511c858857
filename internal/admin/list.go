package admin

import (
	"context"
	"slices"
	"strings"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/seen"
	"harvest-proxy/tokenstore"
)

// States are all the states that a grant in a list can have.
var States = []tokenstore.State{
	tokenstore.Active,
	tokenstore.RefreshFailing,
	tokenstore.NeedsReauthorization,
	tokenstore.Unreadable,
}

// StateNames lists States, for messages.
const StateNames = "active, refresh_failing, needs_reauthorization or unreadable"

// List ends a page once it has minPageSize grants, or has searched for maxPageTime.
const (
	minPageSize = 100
	maxPageTime = 10 * time.Second
)

// CheckState returns an error for a state that no grant can be in. The empty state stands for any, and is valid.
func CheckState(state tokenstore.State) error {
	if state != "" && !slices.Contains(States, state) {
		return problem.New(problem.BadRequest, "The state must be "+StateNames+".")
	}
	return nil
}

// List is tokenstore.Store.List for the grants in one state, or for all if state is empty.
// A page that is not the last can be short, or even empty, if few of very many grants are in the state.
func (g *Grants) List(ctx context.Context, state tokenstore.State, cursor string) ([]tokenstore.Status, string, error) {
	if err := CheckState(state); err != nil {
		return nil, "", err
	}
	var page []tokenstore.Status
	began := time.Now()
	for {
		batch, next, err := g.Store.List(ctx, cursor)
		if err != nil {
			return nil, "", err
		}
		for _, status := range batch {
			if state == "" || status.State == state {
				page = append(page, status)
			}
		}
		if next == "" || len(page) >= minPageSize || time.Since(began) > maxPageTime {
			slices.SortFunc(page, func(a, b tokenstore.Status) int { return strings.Compare(a.User, b.User) })
			return page, next, nil
		}
		cursor = next
	}
}

// EachPage calls handle with every page of List, until handle returns an error. It leaves out the
// grants that List repeats. Only one page is in memory at a time.
func (g *Grants) EachPage(
	ctx context.Context,
	state tokenstore.State,
	handle func(page []tokenstore.Status, last bool) error,
) error {
	var listed seen.Set
	cursor := ""
	for {
		page, next, err := g.List(ctx, state, cursor)
		if err != nil {
			return err
		}
		page = seen.Filter(&listed, page, func(status tokenstore.Status) string { return status.User })
		last := next == ""
		if err := handle(page, last); err != nil {
			return err
		}
		if last {
			return nil
		}
		cursor = next
	}
}
