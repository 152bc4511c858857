package admin

import (
	"context"
	"errors"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/tokenstore"
)

// retryWorkers is how many token calls the breaker admits that no request waits for.
const retryWorkers = 4

// A Tally counts what came of RefreshAll, by grant.
type Tally struct {
	Refreshed int `json:"refreshed"`
	// Refused grants need reauthorization.
	Refused int `json:"needs_reauthorization"`
	Failed  int `json:"failed"`
	// Skipped grants have no refresh token, or were deleted meanwhile.
	Skipped  int `json:"skipped"`
	NotTried int `json:"not_tried"`
}

// count takes the result for one grant, and reports whether it is a failure to tell of.
func (t *Tally) count(err error) (failure bool) {
	t.NotTried--
	switch {
	case err == nil:
		t.Refreshed++
	case problem.Is(err, problem.BadRequest), problem.Is(err, problem.NotConnected):
		t.Skipped++
	case problem.Is(err, problem.ReauthorizationRequired):
		t.Refused++
		return true
	default:
		t.Failed++
		return true
	}
	return false
}

// RefreshAll tries once to refresh each grant that is in state, and tells failed of each that
// it could not. It stops, with an error, at whatever would fail the rest too, such as the breaker.
func (g *Grants) RefreshAll(ctx context.Context, state tokenstore.State, failed func(user string, why error)) (tally Tally, _ error) {
	var users []string
	if err := g.EachPage(ctx, state, func(page []tokenstore.Status, _ bool) error {
		for _, status := range page {
			users = append(users, status.User)
		}
		return nil
	}); err != nil {
		return tally, err
	}
	// A list may repeat a grant.
	slices.Sort(users)
	users = slices.Compact(users)
	tally.NotTried = len(users)

	var mu sync.Mutex
	// The refreshes under way go by ctx, so that a stop does not hide their results.
	workers, going := errgroup.WithContext(ctx)
	workers.SetLimit(retryWorkers)
	for _, user := range users {
		workers.Go(func() error {
			if going.Err() != nil {
				return context.Cause(going)
			}
			_, err := g.Store.Retry(ctx, user)
			if err == nil {
				g.logChange("refresh", user)
			} else if ctx.Err() != nil || concernsAll(err) {
				return err
			}
			mu.Lock()
			defer mu.Unlock()
			if tally.count(err) {
				failed(user, err)
			}
			return nil
		})
	}
	err := workers.Wait()
	return tally, err
}

func concernsAll(err error) bool {
	return errors.Is(err, refresh.ErrStopped) || errors.Is(err, refresh.ErrBusy) || errors.Is(err, refresh.ErrNoClient) || problem.Is(err, problem.StoreUnavailable)
}
