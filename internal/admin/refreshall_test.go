package admin

import (
	"errors"
	"fmt"
	"maps"
	"net/http"
	"testing"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/tokenstore"
)

func TestRefreshAllTriesEachGrantInTheStateOnceAndCountsTheResults(t *testing.T) {
	f := newFixture(t)
	revoked := f.harvest.Authorize("revoked")
	unlucky := f.harvest.Authorize("unlucky")
	f.put("alice", f.harvest.Authorize("alice"))
	f.put("bob", f.harvest.Authorize("bob"))
	f.put("revoked", revoked)
	f.put("unlucky", unlucky)
	f.put("personal", fake.Tokens{AccessToken: f.harvest.PersonalToken("personal")})
	f.putUnreadable("damaged")
	f.harvest.Revoke(revoked.AccessToken, revoked.RefreshToken)
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.PostFormValue("refresh_token") == unlucky.RefreshToken {
			w.WriteHeader(http.StatusInternalServerError)
			return
		}
		next.ServeHTTP(w, r)
	})

	failures := map[string]problem.Code{}
	tally, err := f.grants.RefreshAll(t.Context(), tokenstore.Active, func(user string, why error) {
		failures[user] = problem.From(why, errUnfinished).Code
	})
	if want := (Tally{Refreshed: 2, Refused: 1, Failed: 1, Skipped: 1}); tally != want || err != nil {
		t.Errorf("got %+v and %v, want %+v", tally, err, want)
	}
	want := map[string]problem.Code{"revoked": problem.ReauthorizationRequired, "unlucky": problem.RefreshFailed}
	if !maps.Equal(failures, want) {
		t.Errorf("got the failures %v, want %v", failures, want)
	}
	if calls := f.harvest.TokenCalls(); calls != 4 {
		t.Errorf("got %d token calls, want 4", calls)
	}
	f.wantChanges("refresh alice", "refresh bob")
}

func TestRefreshAllStopsWhenHarvestAsksForAPause(t *testing.T) {
	const grants = 20
	f := newFixture(t)
	for i := range grants {
		user := fmt.Sprint("user", i)
		f.put(user, f.harvest.Authorize(user))
	}
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Retry-After", "900")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	tally, err := f.grants.RefreshAll(t.Context(), "", func(string, error) {})
	if !errors.Is(err, refresh.ErrStopped) {
		t.Errorf("got the error %v", err)
	}
	// Only the calls that were already under way can have failed.
	if tally.Failed > refreshWorkers || tally.Failed+tally.NotTried != grants || f.harvest.TokenCalls() > refreshWorkers {
		t.Errorf("got %+v after %d token calls", tally, f.harvest.TokenCalls())
	}
}

func TestRefreshAllBlamesNoGrantForAMissingClientSecret(t *testing.T) {
	f := newFixture(t)
	f.grants.Store = f.newStore(tokenstore.Config{})
	f.put("alice", f.harvest.Authorize("alice"))
	f.put("bob", f.harvest.Authorize("bob"))
	tally, err := f.grants.RefreshAll(t.Context(), "", func(user string, why error) { t.Errorf("%s was blamed: %v", user, why) })
	if !errors.Is(err, refresh.ErrNoClient) || tally != (Tally{NotTried: 2}) {
		t.Errorf("got %+v and %v", tally, err)
	}
}
