package admin

import (
	"net/http"
	"strings"
	"testing"

	"harvest-proxy/internal/admin/connect"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

// routeBodies has every route, with a body that it accepts.
var routeBodies = map[string]string{
	"GET /admin/usage":                 "",
	"GET /admin/grants":                "",
	"GET /admin/grants/alice":          "",
	"PUT /admin/grants/alice":          `{"access_token":"other"}`,
	"POST /admin/grants/alice/refresh": "",
	"POST /admin/grants/alice/connect": "",
	"DELETE /admin/grants/alice":       "",
}

func TestEveryRouteNeedsTheAdminToken(t *testing.T) {
	f := newFixture(t)
	f.put("alice", f.harvest.Authorize("alice"))
	wrong := []string{"", "Bearer", "Bearer admin", "Bearer admin-token2", "Basic admin-token", "admin-token"}
	for route, body := range routeBodies {
		for _, authorization := range wrong {
			f.callAs(authorization, route, body).wantError(http.StatusUnauthorized, problem.Forbidden)
		}
	}
	f.wantChanges()
	f.callAs("bearer  admin-token ", "GET /admin/grants/alice", "").want(http.StatusOK, `"last_refresh":null`)
}

func TestAChangedAdminTokenTakesEffectAtOnce(t *testing.T) {
	f := newFixture(t)
	f.adminToken = "next"
	f.callAs("Bearer admin-token", "GET /admin/usage", "").wantError(http.StatusUnauthorized, problem.Forbidden)
	f.callAs("Bearer next", "GET /admin/usage", "").want(http.StatusOK, `{"usage":[]}`)
}

func TestEachChangeReachesTheStoreAndIsLoggedOnce(t *testing.T) {
	f := newFixture(t)
	tokens := f.harvest.Authorize("alice")
	storedToken := func() string {
		token, _, _ := f.grants.Store.Token(t.Context(), "alice")
		return token
	}

	status := decode[tokenstore.Status](f.call("PUT /admin/grants/alice", toJSON(tokens)))
	if status.User != "alice" || status.State != tokenstore.Active || storedToken() != tokens.AccessToken {
		t.Errorf("the put has not stored the tokens: %+v", status)
	}

	status = decode[tokenstore.Status](f.call("POST /admin/grants/alice/refresh", ""))
	if token := storedToken(); status.LastRefresh == nil || token == tokens.AccessToken || f.harvest.IssuedTo(token) != "alice" {
		t.Errorf("the refresh has not stored a new token: %+v", status)
	}

	f.call("DELETE /admin/grants/alice", "").want(http.StatusNoContent, "")
	if storedToken() != "" {
		t.Error("the grant was not deleted")
	}
	f.wantChanges("put alice", "refresh alice", "delete alice")
}

func TestARefusedRequestChangesNothing(t *testing.T) {
	f := newFixture(t)
	f.put("alice", f.harvest.Authorize("alice"))
	f.putUnreadable("damaged")
	record := func() string { return testrig.Must(f.redis.Client.Get(t.Context(), "test:grant:{alice}").Result()) }
	before := record()

	for _, test := range []struct {
		route, body string
		status      int
		code        problem.Code
	}{
		{"GET /admin/grants/Alice", "", 404, problem.NotConnected},
		{"POST /admin/grants/nobody/refresh", "", 404, problem.NotConnected},
		{"DELETE /admin/grants/Alice", "", 404, problem.NotConnected},
		{"GET /admin/grants/damaged", "", 500, problem.GrantUnreadable},
		{"GET /admin/grants/a%20b", "", 400, problem.InvalidUser},
		{"PUT /admin/grants/a%20b", `{"access_token":"a"}`, 400, problem.InvalidUser},
		{"POST /admin/grants/a%20b/connect", "", 400, problem.InvalidUser},
		{"PUT /admin/grants/alice", "", 400, problem.BadRequest},
		{"PUT /admin/grants/alice", `{"error":"invalid_grant"}`, 400, problem.BadRequest},
		{"PUT /admin/grants/alice", `{"access_token":"a","account_id":"acme"}`, 400, problem.BadRequest},
		{"PUT /admin/grants/alice", `{"access_token":"a"}` + strings.Repeat(" ", MaxInput), 413, problem.TooLarge},
		{"GET /admin/grants?state=broken", "", 400, problem.BadRequest},
		{"GET /admin/grants?state=active;x", "", 400, problem.BadRequest},
		{"GET /admin/grants?cursor=x", "", 400, problem.BadRequest},
		{"POST /admin/grants/alice/connect", `{"flow":"password"}`, 400, problem.BadRequest},
		{"POST /admin/grants/alice/connect", `{"returnTo":"https://app.example"}`, 400, problem.BadRequest},
		{"POST /admin/grants/alice/connect", `{"flow":`, 400, problem.BadRequest},
		{"POST /admin/grants/alice/connect", `{"return_to":"/done"}`, 400, problem.BadRequest},
		{"POST /admin/grants/alice/connect", `{"return_to":"https:done"}`, 400, problem.BadRequest},
		{"POST /admin/grants/alice/connect", `{"return_to":"ftp://app.example"}`, 400, problem.BadRequest},
		{"POST /admin/grants/alice/connect", `{"return_to":"https://app.example/%zz"}`, 400, problem.BadRequest},
	} {
		f.call(test.route, test.body).wantError(test.status, test.code)
	}

	if record() != before || f.log.String() != "" {
		t.Errorf("something was changed, and the log has: %s", &f.log)
	}
}

func TestARevokedGrantIsAConflictAndNotAWrongAdminToken(t *testing.T) {
	f := newFixture(t)
	tokens := f.harvest.Authorize("alice")
	f.put("alice", tokens)
	f.harvest.Revoke(tokens.AccessToken, tokens.RefreshToken)
	f.call("POST /admin/grants/alice/refresh", "").wantError(http.StatusConflict, problem.ReauthorizationRequired)
	f.call("GET /admin/grants/alice", "").want(http.StatusOK, `"state":"needs_reauthorization"`)
	f.wantChanges()
}

func TestEveryRouteSaysWhenRedisCannotBeUsed(t *testing.T) {
	f := newFixture(t)
	f.put("alice", f.harvest.Authorize("alice"))
	f.redis.Do("ACL", "SETUSER", "default", "-@all", "+acl")
	// Otherwise closing the store would wait for Redis.
	defer f.redis.Do("ACL", "SETUSER", "default", "+@all")
	for route, body := range routeBodies {
		f.call(route, body).wantError(http.StatusServiceUnavailable, problem.StoreUnavailable)
	}
	f.wantChanges()
}

func TestALinkIsMadeWithTheOptionsGivenAndIsNotLogged(t *testing.T) {
	for body, want := range map[string]string{
		"": `{"user":"alice"}`,
		`{"flow":"implicit","return_to":"http://app.test"}`: `{"user":"alice","implicit":true,"return_to":"http://app.test"}`,
	} {
		f := newFixture(t)
		link := decode[connect.Link](f.call("POST /admin/grants/alice/connect", body))
		linkSecret, ok := strings.CutPrefix(link.URL, "https://connect.example/connect/")
		log := f.log.String()
		if !ok || strings.Contains(log, linkSecret) || !strings.Contains(log, `"connect link made" user=alice`) {
			t.Errorf("got the link %s, and the log %s", link.URL, log)
		}
		key := f.redis.Client.Keys(t.Context(), "test:connect:*").Val()[0]
		if got := f.redis.Client.Get(t.Context(), key).Val(); got != want {
			t.Errorf("Redis has %s, want %s", got, want)
		}
	}
}

func TestALinkThatCouldNotWorkNamesTheMissingSetting(t *testing.T) {
	const route = "POST /admin/grants/alice/connect"
	f := newFixture(t)
	f.clientSecret = ""
	f.call(route, "").want(http.StatusBadRequest, "HARVEST_CLIENT_SECRET")
	f.call(route, `{"flow":"implicit"}`).want(http.StatusOK, `"url"`)
	f.grants.Links = nil
	f.call(route, `{"flow":"implicit"}`).want(http.StatusBadRequest, "PROXY_PUBLIC_URL")
}
