package proxy

import (
	"fmt"
	"net/http"
	"strings"
	"testing"
)

// wantVerdicts sends each request, given as its line and headers. A refused one
// must have reached neither Harvest nor the grants.
func (r *rig) wantVerdicts(allowed, refused []string) {
	r.t.Helper()
	send := func(request string) (result, bool) {
		before := r.calls.Load() + r.grants.asked.Load()
		lines := strings.Split(request, "\n")
		got := r.do(lines[0], lines[1:]...)
		return got, r.calls.Load()+r.grants.asked.Load() > before
	}
	for _, request := range allowed {
		if got, _ := send(request); got.status != http.StatusOK {
			r.t.Errorf("%q: got %d %s", request, got.status, got.body)
		}
	}
	for _, request := range refused {
		if got, reached := send(request); !got.isError(403, "forbidden") || reached {
			r.t.Errorf("%q: got %d %s, and it went on: %v", request, got.status, got.body, reached)
		}
	}
}

func TestProgramsPassAndWebPagesDoNot(t *testing.T) {
	const get = "GET /u/a/v2/x\n"
	newRig(t, nil, func(cfg *Config) { cfg.AllowedHosts = []string{"Harvest.test"} }).wantVerdicts([]string{
		get + "Host: LOCALHOST", get + "Host: localhost.:1", get + "Host: [::1]:7480", get + "Host: 127.0.0.2", get + "Host: harvest.test:80",
		get + "Sec-Fetch-Mode: cors\nAccept-Language: *", get + "Sec-Fetch-Site: none",
	}, []string{
		get + "Host: page.test", get + "Host: localhost.page.test", get + "Host: 127.0.0.1.page.test:7480", get + "Host: a.harvest.test",
		get + "Host: page.test\nX-Forwarded-Host: localhost", "GET http://page.test/u/a/v2/x",
		get + "Origin: http://localhost:7480", get + "Origin: null", get + "Origin: ",
		get + "Sec-Fetch-Site: cross-site", get + "Sec-Fetch-Site: same-site",
		"CONNECT 127.0.0.1:1", "CONNECT /u/a/v2/x", "TRACE /u/a/v2/x", "trace /u/a/v2/x", "TRACK /u/a/v2/x",
		"POST /u/a/v2/x\nX-HTTP-Method-Override: trace",
	})
}

func TestTokenGoesOnlyToTheConfiguredHarvest(t *testing.T) {
	r, other := newRig(t, nil), newRig(t, nil)
	elsewhere := other.upstream.Listener.Addr().String()
	for _, target := range []string{"http://%s/u/a/v2/x", "/u/a//%s/x", "/u/a/@%s/x", "/u/a/http://%s/x", `/u/a/\%s/x`} {
		got := r.do("GET "+fmt.Sprintf(target, elsewhere), "Host: "+elsewhere, "Forwarded: host="+elsewhere, "X-Forwarded-Host: "+elsewhere,
			"X-Forwarded-Server: "+elsewhere, "X_Forwarded_Host: "+elsewhere, "X-Original-URL: /oauth2/token", "X-Rewrite-URL: /oauth2/token")
		last := r.last.Load()
		if got.status != 200 || other.calls.Load() > 0 || last.Host != r.upstream.Listener.Addr().String() || len(last.Header) != 4 {
			t.Errorf("%s: got %d, and Harvest got %s %v", target, got.status, last.Host, last.Header)
		}
	}
}

func TestUpgradeIsIgnored(t *testing.T) {
	r := newRig(t, nil)
	// Java's client offers h2c with every plain request.
	for _, protocol := range []string{"h2c", "websocket", "é"} {
		got := r.do("GET /u/a/v2/x", "Connection: Upgrade, HTTP2-Settings", "Upgrade: "+protocol, "HTTP2-Settings: AAMAAABk")
		if got.status != 200 || len(r.last.Load().Header) != 4 {
			t.Errorf("%s: got %d, and Harvest got %v", protocol, got.status, r.last.Load().Header)
		}
	}
}

func TestOAuthPathsAreNotProxied(t *testing.T) {
	for _, dialect := range []func(*Config){v1, inQuery} {
		newRig(t, nil, dialect).wantVerdicts([]string{"GET /u/oauth2/projects?q=/oauth2/token", "GET /u/a/v2/a/../b"}, []string{
			"POST /u/a/oauth2/token", "GET /u/a/oauth2/authorize", "POST /u/a/api/v2/oauth2/token", "POST /u/a//OAuth2//token",
			"POST /u/a/v2/../%6Fauth2/token", "POST /u/a/oauth2%2Ftoken", "POST /u/a/%256Fauth2;x/token", `POST /u/a/x\..\oauth2\token`,
		})
	}
}

func TestOnlyAllowedUsersAreServed(t *testing.T) {
	newRig(t, nil, func(cfg *Config) { cfg.AllowedUsers, cfg.DefaultUser = []string{"a@b"}, "c" }).wantVerdicts(
		[]string{"GET /u/a@b/v2", "GET /u/a%40b/v2", "GET /v2\nX-Harvest-User: a@b"},
		[]string{"GET /v2", "GET /u/A@b/v2", "GET /u/a@bc/v2", "GET /v2?access_token=user:c", "GET /u/c/../a@b/v2"},
	)
}

func TestOnlyAllowedPathsAreCalled(t *testing.T) {
	gets := func(paths ...string) (requests []string) {
		for _, path := range paths {
			requests = append(requests, "GET /u/a"+path)
		}
		return requests
	}
	newRig(t, nil, func(cfg *Config) { cfg.AllowedPaths = []string{"/v2/time_entries", "/api/v2/users/me/"} }).wantVerdicts(gets(
		"/v2/time_entries", "/v2/time_entries/", "/api/v2/time_entries/1/stop?next=/../x", "/v2/time%5Fentries", "/v2/users/me", "/v2/time_entries/a.b",
		"//v2//time_entries",
	), gets(
		"", "/v2", "/v2/users", "/v2/users/1", "/time_entries", "/v2/time_entries_x", "/v2/Time_entries", "/v2/time_entries%2F1", "/v2/x?/v2/time_entries",
		"/v2/time_entries/../users", "/api/v2/time_entries/%2e%2E/users", "/v2/time_entries/.%2e%2fusers", "/v2/time_entries/%252e%252e/users",
		"/v2/time_entries/..;/users", `/v2/time_entries/..\users`, "/v2/time_entries/a%2Fb/../../users", "/v2/time_entries/..%00/users",
		"/v2/time_entries//..", "/v2/time_entries/%25%32%65./users", "/v2/users/../time_entries", "//v2//users",
	))
}

func TestReadOnlyLetsNoWriteThrough(t *testing.T) {
	const x = " /u/a/projects"
	newRig(t, nil, v1, func(cfg *Config) { cfg.ReadOnly = true }).wantVerdicts([]string{
		"GET" + x, "HEAD" + x, "OPTIONS" + x, "GET" + x + "?payment_method=post", "GET /u/a/daily/show/1",
	}, []string{
		"POST" + x, "PUT" + x, "PATCH" + x, "DELETE" + x, "PURGE" + x, "POST" + x + "\nX-HTTP-Method-Override: GET",
		"GET" + x + "\nX-HTTP-Method-Override: delete", "GET" + x + "\nX-HTTP-Method: PUT", "GET" + x + "\nX-Method-Override: PUT",
		"GET" + x + "?_method=DELETE", "GET" + x + "?a=1;%5Fmethod=put", "GET" + x + "?[_method]=put",
		"GET" + x + "\nContent-Type: application/x-www-form-urlencoded\nContent-Length: 14\n\n_method=DELETE",
		"GET" + x + "\nContent-Type: application/json\nConnection: Content-Type\nContent-Length: 14\n\n_method=DELETE",
		"GET /u/a/daily/timer/1", "GET /u/a//daily/%74imer/1.json", "GET /u/a/people/1/toggle", "GET /u/a/v2/expense_categories/1/toggle.xml",
	})
}
