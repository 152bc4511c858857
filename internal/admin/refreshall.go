package admin

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/tokenstore"
)

// refreshWorkers is how many grants RefreshAll refreshes at once. The circuit breaker admits no more
// token calls than this when no request is waiting for them.
const refreshWorkers = 4

// A Tally counts the grants that RefreshAll has found, by what came of each.
type Tally struct {
	Refreshed int `json:"refreshed"`
	// Refused grants need reauthorization.
	Refused int `json:"needs_reauthorization"`
	Failed  int `json:"failed"`
	// Skipped grants have no refresh token, or were deleted meanwhile.
	Skipped int `json:"skipped"`
	// NotTried grants were left over when RefreshAll stopped early.
	NotTried int `json:"not_tried"`
}

// add counts the result of one grant's refresh, and reports whether the grant was refused or failed.
func (t *Tally) add(err error) (failed bool) {
	t.NotTried--
	switch {
	case err == nil:
		t.Refreshed++
		return false
	case problem.Is(err, problem.BadRequest), problem.Is(err, problem.NotConnected):
		t.Skipped++
		return false
	case problem.Is(err, problem.ReauthorizationRequired):
		t.Refused++
		return true
	default:
		t.Failed++
		return true
	}
}

// RefreshAll tries once to refresh each grant that is in state. It calls onFailure, from one goroutine at
// a time, for each that is refused or fails. It stops at an error that would fail the remaining grants too,
// such as an open circuit breaker, and returns that error with the counts so far.
func (g *Grants) RefreshAll(ctx context.Context, state tokenstore.State, onFailure func(user string, why error)) (Tally, error) {
	users, err := g.usersIn(ctx, state)
	if err != nil {
		return Tally{}, err
	}

	var mu sync.Mutex // guards tally, and the calls of onFailure
	tally := Tally{NotTried: len(users)}
	workers, workersCtx := errgroup.WithContext(ctx)
	workers.SetLimit(refreshWorkers)
	for _, user := range users {
		workers.Go(func() error {
			if workersCtx.Err() != nil {
				return context.Cause(workersCtx)
			}
			// This uses ctx and not workersCtx, so that a refresh is still counted if another worker stops the run.
			_, err := g.Store.Retry(ctx, user)
			if err == nil {
				g.logChange("refresh", user)
			} else if ctx.Err() != nil || affectsAllGrants(err) {
				return err
			}

			mu.Lock()
			defer mu.Unlock()
			failed := tally.add(err)
			if failed {
				onFailure(user, err)
			}
			return nil
		})
	}
	err = workers.Wait()
	return tally, err
}

// usersIn returns the users whose grants are in state, sorted and each once.
func (g *Grants) usersIn(ctx context.Context, state tokenstore.State) ([]string, error) {
	var users []string
	err := g.EachPage(ctx, state, func(page []tokenstore.Status, _ bool) error {
		for _, status := range page {
			users = append(users, status.User)
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	slices.Sort(users)
	return users, nil
}

// affectsAllGrants reports whether a refresh has failed for a reason that has nothing to do with its grant.
func affectsAllGrants(err error) bool {
	return errors.Is(err, refresh.ErrStopped) ||
		errors.Is(err, refresh.ErrBusy) ||
		errors.Is(err, refresh.ErrNoClient) ||
		problem.Is(err, problem.StoreUnavailable)
}
