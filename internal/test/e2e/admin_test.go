package e2e

import (
	"encoding/json"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

const adminToken = "anAdminTokenThatIsLongEnough"

func (f *fixture) adminPod() *pod { return f.pod("PROXY_ADMIN_TOKEN=" + f.secret(adminToken)) }

func (p *pod) admin(method, path, body string) response {
	return p.f.fetch(method, p.ops+"/admin/grants"+path, body, "Authorization: Bearer "+adminToken)
}

func decode[T any](t *testing.T, text string) (value T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &value); err != nil {
		t.Fatalf("%v in %s", err, text)
	}
	return value
}

func TestAdminAPINeedsItsToken(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	f.pod().admin("GET", "", "").want(404, "")
	p := f.adminPod()
	for _, credential := range []string{"", "Bearer ", "Bearer " + adminToken[1:], "Bearer " + adminToken + "x", "Basic " + adminToken} {
		f.fetch("DELETE", p.ops+"/admin/grants/alice", "", "Authorization: "+credential).wantError(401, "forbidden")
	}
	p.get("/admin/grants", "Authorization: Bearer "+adminToken).wantError(400, "user_required")
	p.me("alice").is("alice")
	f.set("PROXY_ADMIN_TOKEN=tooShort")
	f.command(2, "")
}

func TestAdminAPIManagesAGrantFromStartToEnd(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_CACHE_TTL=200ms", "PROXY_PUBLIC_URL=http://127.0.0.1:1")
	p, other := f.adminPod(), f.pod()
	const path = "/a%40example.com"
	p.admin("GET", "", "").want(200, `{"grants":[],"next_cursor":null}`)
	p.admin("GET", path, "").wantError(404, "not_connected")
	p.admin("PUT", path, `{}`).wantError(400, "bad_request")
	p.admin("PUT", path, `{"access_token":"a","account_id":"acme"}`).wantError(400, "bad_request")
	p.admin("PUT", path, strings.Repeat(" ", 65<<10)).wantError(413, "too_large")
	p.admin("PUT", "/no%20one", `{"access_token":"a"}`).wantError(400, "invalid_user")

	p.admin("PUT", path, string(testrig.Must(json.Marshal(f.harvest.Authorize("alice"))))).want(200, `"state":"active"`)
	other.me("a@example.com").is("alice")
	p.admin("POST", path+"/refresh", "").want(200, `"state":"active"`)
	f.wantTokenCalls(1)
	status := decode[tokenstore.Status](t, p.admin("GET", path, "").body)
	if status.User != "a@example.com" || *status.AccountID != account || time.Since(*status.LastRefresh) > time.Minute || status.LastError != nil {
		t.Errorf("got %+v", status)
	}

	f.harvest.Revoke(f.stored("a@example.com").RefreshToken)
	p.admin("POST", path+"/refresh", "").wantError(409, "reauthorization_required")
	p.admin("GET", "", "").want(200, `"last_error":"the token endpoint answered invalid_grant"`)
	p.admin("POST", path+"/connect", "").want(200, `{"url":"http://127.0.0.1:1/connect/`)
	p.admin("POST", path+"/connect", `{"flow":"implicit","return_to":"https://app.example"}`).want(200, `"expires_at"`)
	p.admin("POST", path+"/connect", `{"flow":"password"}`).wantError(400, "bad_request")
	p.admin("POST", path+"/connect", `{"returnTo":"https://app.example"}`).wantError(400, "bad_request")

	other.me("a@example.com").is("alice")
	p.admin("DELETE", path, "").want(204, "")
	// The promise is about this very length of time.
	time.Sleep(200 * time.Millisecond)
	other.me("a@example.com").wantError(401, "not_connected")
	p.admin("DELETE", path, "").wantError(404, "not_connected")

	for _, action := range []string{"put", "refresh", "delete"} {
		line := `"via":"api","action":"` + action + `","user":"a@example.com"`
		p.AwaitLog(line)
		if strings.Count(p.Output.String(), line) != 1 {
			t.Errorf("the log does not have %s once", line)
		}
	}
}

func TestGrantCommandsAndTheirExitCodes(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "LOG_LEVEL=error")
	if out := f.command(0, "", "grants", "list", "--json"); out != "[]\n" {
		t.Errorf("an empty list is %q", out)
	}
	for _, verb := range []string{"show", "refresh", "delete"} {
		f.command(3, "", "grants", verb, "alice")
		f.command(2, "", "grants", verb)
		if help := f.command(0, "", "grants", verb, "--help"); !strings.Contains(help, "--json") {
			t.Errorf("the help is %s", help)
		}
	}
	f.put("alice", f.harvest.Authorize("alice"))
	f.put("personal", fake.Tokens{AccessToken: f.harvest.PersonalToken("personal")})
	f.redis.Do("SET", grantKey("damaged"), "{")

	if status := decode[tokenstore.Status](t, f.command(0, "", "grants", "refresh", "alice", "--json")); status.LastRefresh == nil {
		t.Errorf("got %+v", status)
	}
	f.awaitLiveGrant("alice")
	f.command(2, "", "grants", "refresh", "personal")
	f.command(1, "", "grants", "show", "damaged")
	f.harvest.Revoke(f.stored("alice").RefreshToken)
	f.command(4, "", "grants", "refresh", "alice")

	var table []string
	for line := range strings.Lines(f.command(0, "", "grants", "list")) {
		table = append(table, strings.Fields(line)[:2]...)
	}
	if got := strings.Join(table, " "); got != "USER STATE alice needs_reauthorization damaged unreadable personal active" {
		t.Errorf("the table has %s", got)
	}
	f.set("LOG_LEVEL=info")
	if out := f.command(0, "", "grants", "delete", "alice"); !strings.Contains(out, `"via":"cli","action":"delete","user":"alice"`) || f.raw("alice") != "" {
		t.Errorf("delete printed %s", out)
	}
}

func TestImportThenListThousandsOfGrants(t *testing.T) {
	runAlone(t)
	// miniredis returns a whole SCAN in one page.
	f := newFixture(t, fake.Options{}, realRedis, "LOG_LEVEL=error")
	f.set(keys(f.newKey()))
	const users = 1500
	rows := []string{"user,access_token,account_id"}
	for i := range users {
		rows = append(rows, fmt.Sprintf("user%d,%s,%s", i, f.harvest.PersonalToken("imported"), account))
	}
	file := testrig.File(t, strings.Join(rows, "\n"))
	f.put("user7", f.harvest.Authorize("kept"))
	p := f.pod("PROXY_ADMIN_TOKEN="+adminToken, "PROXY_CACHE_TTL=0s", "LOG_LEVEL=info")
	wantImport := func(want string, args ...string) {
		t.Helper()
		if out := f.command(0, "", append([]string{"grants", "import", file}, args...)...); !strings.HasPrefix(out, want) {
			t.Errorf("%v printed %s", args, out)
		}
	}

	damaged := testrig.File(t, strings.Join(append(rows, "late,a,1.2E+7", "user0,other,1"), "\n"))
	if out := f.command(2, "", "grants", "import", damaged); !strings.Contains(out, "line 1502: account_id") || !strings.Contains(out, "line 1503: this user is also on line 2") {
		t.Errorf("a damaged file gave %s", out)
	}
	wantImport("dry run, nothing stored: 1499 imported, 1 kept", "--dry-run")
	p.me("user0").wantError(401, "not_connected")
	wantImport("1499 imported, 1 kept")
	p.me("user0").is("imported")
	p.me("user7").is("kept")
	wantImport(`{"imported":1500,"kept":0,`, "--overwrite", "--json")
	p.me("user7").is("imported")

	listed, pages := map[string]bool{}, 0
	for cursor := ""; pages == 0 || cursor != ""; pages++ {
		page := decode[struct {
			Grants     []tokenstore.Status
			NextCursor string `json:"next_cursor"`
		}](t, p.admin("GET", "?cursor="+cursor, "").body)
		for _, grant := range page.Grants {
			listed[grant.User] = true
		}
		cursor = page.NextCursor
	}
	if printed := decode[[]tokenstore.Status](t, f.command(0, "", "grants", "list", "--json")); len(listed) != users || len(printed) != users || pages < 2 {
		t.Errorf("the API listed %d in %d pages, and the command %d", len(listed), pages, len(printed))
	}
	p.admin("GET", "?cursor=nonsense", "").wantError(400, "bad_request")
}

func TestOversizedImportIsRefusedUnread(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	file := testrig.File(t, "")
	if err := os.Truncate(file, 257<<20); err != nil {
		t.Fatal(err)
	}
	if out := f.command(2, "", "grants", "import", file); !strings.Contains(out, "256 MiB") {
		t.Errorf("got %s", out)
	}
}
