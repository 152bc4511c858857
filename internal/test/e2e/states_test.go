package e2e

import (
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/admin"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/tokenstore"
)

func usersOf(grants []tokenstore.Status) (users []string) {
	for _, grant := range grants {
		users = append(users, grant.User)
	}
	return users
}

// refreshAll returns what `grants refresh --state` has counted.
func (f *fixture) refreshAll(exit int, state string) admin.Tally {
	f.t.Helper()
	return decode[admin.Tally](f.t, captures(`(?m)^(\{"refreshed".*)`, f.command(exit, "", "grants", "refresh", "--state", state, "--json"))[0])
}

func TestListsShowOneStateOutOfThousands(t *testing.T) {
	runAlone(t)
	f := newFixture(t, fake.Options{}, realRedis, "LOG_LEVEL=error", "HARVEST_CLIENT_SECRET=")
	f.importDue("fine", 1500)
	lapsed := []string{"lapsed-a", "lapsed-b", "lapsed-c"}
	for _, user := range lapsed {
		f.write(user, plain{AccessToken: "lapsed", ExpiresAt: time.Now().Add(expired)})
	}
	f.redis.Do("SET", grantKey("damaged"), "{")
	p := f.pod("PROXY_ADMIN_TOKEN="+adminToken, "LOG_LEVEL=info")
	for state, want := range map[string][]string{"needs_reauthorization": lapsed, "unreadable": {"damaged"}, "refresh_failing": nil} {
		printed := decode[[]tokenstore.Status](t, f.command(0, "", "grants", "list", "--state", state, "--json"))
		answer := p.admin("GET", "?state="+state, "")
		answer.want(200, `"next_cursor":null`)
		if served := decode[struct{ Grants []tokenstore.Status }](t, answer.body).Grants; !slices.Equal(usersOf(printed), want) || !slices.Equal(usersOf(served), want) {
			t.Errorf("%s: the command lists %v, and the API %v", state, usersOf(printed), usersOf(served))
		}
	}
	if n := strings.Count(f.command(0, "", "grants", "list", "--state", "active"), "\n"); n != 1+1500 {
		t.Errorf("the table of active grants has %d lines", n)
	}
	p.admin("GET", "?state=broken", "").wantError(400, "bad_request")
	p.admin("GET", "?state=unreadable;x", "").wantError(400, "bad_request")
	// A script's unset variable must not stand for every grant.
	for _, args := range [][]string{{"list", "--state", "broken"}, {"list", "--state="}, {"refresh", "--state="}} {
		f.wantOutput(2, "needs_reauthorization or unreadable", append([]string{"grants"}, args...)...)
	}
	f.wantOutput(2, "too many arguments", "grants", "refresh", "alice", "--state", "active")
	f.wantOutput(1, "HARVEST_CLIENT_SECRET", "grants", "refresh", "--state", "active")
}

func TestRefreshingAStateRetriesEachOfItsGrantsOnce(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "LOG_LEVEL=error")
	users := f.importDue("marked", 12)
	f.put("personal", fake.Tokens{AccessToken: f.harvest.PersonalToken("personal")})
	f.harvest.InterceptTokenCalls(refuseEveryGrant)
	if got := f.refreshAll(4, "active"); got != (admin.Tally{Refused: 12, Skipped: 1}) {
		t.Errorf("got %+v", got)
	}
	f.harvest.Revoke(f.stored(users[5]).RefreshToken)
	untouched := f.put("untouched", f.harvest.Authorize("untouched"))

	// A short pause that Harvest asks for is waited out.
	var throttled atomic.Bool
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.PostFormValue("refresh_token") != f.stored(users[0]).RefreshToken || throttled.Swap(true) {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Retry-After", "2")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	if got := f.refreshAll(1, "needs_reauthorization"); got != (admin.Tally{Refreshed: 10, Refused: 1, Failed: 1}) {
		t.Errorf("got %+v", got)
	}
	f.wantTokenCalls(24)
	f.wantOutput(4, users[5]+": needs reauthorization\n1 refreshed, 1 need", "grants", "refresh", "--state", "needs_reauthorization")
	f.wantOutput(0, users[1]+"@example.com", "grants", "show", users[1])
	f.wantOutput(0, "0 refreshed", "grants", "refresh", "--state", "refresh_failing")
	if refreshed, lost := f.tally(users); refreshed != 11 || lost != 1 || f.stored("untouched").RefreshToken != untouched.RefreshToken {
		t.Errorf("%d are refreshed and %d lost, or a grant in another state was refreshed", refreshed, lost)
	}
}

func TestRefreshingAStateStopsAtTheBreaker(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "LOG_LEVEL=error")
	users := f.importDue("idle", 100)
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		next.ServeHTTP(httptest.NewRecorder(), r)
		http.Error(w, "gateway timeout", http.StatusGatewayTimeout)
	})
	got := f.refreshAll(1, "active")
	if _, lost := f.tally(users); lost == 0 || lost > 4 || got != (admin.Tally{Failed: lost, NotTried: 100 - lost}) {
		t.Errorf("%d grants are lost, and the command counts %+v", lost, got)
	}
}
