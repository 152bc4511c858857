package e2e

import (
	"encoding/json"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// rewrite replaces a file in one step, as Kubernetes does.
func rewrite(t *testing.T, path, content string) {
	if err := os.Rename(testrig.File(t, content), path); err != nil {
		t.Fatal(err)
	}
}

func TestTyposInSettingsAreNamedAtTheStartAndByDoctor(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_MAXWAIT=1s")
	f.pod().AwaitLog("did you mean PROXY_MAX_WAIT")
	f.wantOutput(0, "did you mean PROXY_MAX_WAIT", "doctor")
	f.wantOutput(0, "HARVEST_USER_AGENT has no contact", "doctor")
	if f.set("HARVEST_USER_AGENT=Acme (it@example.com)"); strings.Contains(f.command(0, "", "doctor"), "HARVEST_USER_AGENT") {
		t.Error("a contact was not recognised")
	}
	f.set("PROXY_READONLY=true", `HARVEST_CLIENT_SECRET="`+f.harvest.ClientSecret+`"`)
	for _, command := range []string{"serve", "doctor"} {
		f.wantOutput(2, "the right spelling is PROXY_READ_ONLY", command)
		f.wantOutput(2, "still in its quotes", command)
	}
}

func TestRedisPasswordWorksWithOrWithoutItsNewline(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "REDIS_PASSWORD=")
	password := f.secret("ThePasswordOfThisRedis")
	f.set("REDIS_URL=" + f.redis.URL() + "/2\n")
	for _, inRedis := range []string{password, password + "\n"} {
		f.redis.Do("CONFIG", "SET", "requirepass", inRedis)
		for _, given := range [][]string{
			{"REDIS_PASSWORD_FILE=", "REDIS_PASSWORD=" + password + "\n"}, {"REDIS_PASSWORD=", "REDIS_PASSWORD_FILE=" + testrig.File(t, password+"\n")},
		} {
			f.set(given...)
			f.command(0, "", "grants", "list")
			f.command(3, "", "grants", "show", "alice")
		}
	}
}

func TestRotatedFilesAreFollowedAndBadOnesAreNot(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_CACHE_TTL=0s")
	oldKey, newKey := f.newKey(), f.newKey()
	oldToken, newToken := f.secret("TheFirstTokenOfTheAdminAPI"), f.secret("TheSecondTokenOfTheAdminAPI")
	oldPassword, newPassword := f.secret("TheFirstPasswordOfRedis"), f.secret("TheSecondPasswordOfRedis")
	f.redis.Do("CONFIG", "SET", "requirepass", oldPassword)
	f.set("REDIS_PASSWORD="+oldPassword, keys(oldKey))
	f.put("old", f.harvest.Authorize("old"))
	secretFile, keyFile := testrig.File(t, f.secret("AClientSecretThatIsOutOfDate")), testrig.File(t, oldKey)
	tokenFile, passwordFile := testrig.File(t, oldToken), testrig.File(t, oldPassword)
	p := f.pod("HARVEST_CLIENT_SECRET=", "PROXY_ENCRYPTION_KEYS=", "REDIS_PASSWORD=", "HARVEST_CLIENT_SECRET_FILE="+secretFile,
		"PROXY_ENCRYPTION_KEYS_FILE="+keyFile, "PROXY_ADMIN_TOKEN_FILE="+tokenFile, "REDIS_PASSWORD_FILE="+passwordFile)
	admin := func(token string) int {
		return f.fetch("GET", p.ops+"/admin/grants", "", "Authorization: Bearer "+token).status
	}

	rewrite(t, keyFile, "not a key")
	rewrite(t, secretFile, f.harvest.ClientSecret+"\r\n")
	rewrite(t, passwordFile, newPassword)
	rewrite(t, tokenFile, newToken)
	testrig.Eventually(t, "the new admin token works", func() bool { return admin(newToken) == 200 })
	p.AwaitLog(`the old value stays","setting":"PROXY_ENCRYPTION_KEYS_FILE"`)
	if admin(oldToken) != 401 {
		t.Error("the old admin token still works")
	}
	// Redis has yet to get its new password.
	f.redis.Do("CLIENT", "KILL", "TYPE", "normal")
	p.me("old").is("old")

	f.redis.Do("CONFIG", "SET", "requirepass", newPassword)
	f.redis.Do("CLIENT", "KILL", "TYPE", "normal")
	rewrite(t, keyFile, newKey)
	p.AwaitLog("still opens grants")
	f.set("REDIS_PASSWORD="+newPassword, keys(newKey))
	f.plant("new", expired)
	p.me("new").is("new")
	p.me("old").is("old")
	f.wantOutput(0, "active", "grants", "show", "new")
}

func TestLocalhostMeansBothLoopbacks(t *testing.T) {
	if probe, err := net.Listen("tcp", "[::1]:0"); err != nil || probe.Close() != nil {
		t.Skip("this machine has no ::1")
	}
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_LISTEN=localhost:"+testrig.FreePort(t))
	f.plant("alice", fresh)
	p := f.pod()
	p.me("alice").is("alice")
	p.url = strings.Replace(p.url, "127.0.0.1", "[::1]", 1)
	p.me("alice").is("alice")
	p.terminate()
	p.wantExit(0)
}

func TestThreeWaysInReadAGrantAlike(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, noSweep)
	const user = "-sean.o'brien#/&?@exämple.com"
	p := f.settledPod()
	for i, store := range []func(user, fields string){
		func(user, fields string) { f.redis.Do("SET", grantKey(user), "{"+fields+"}") },
		func(user, fields string) { f.command(0, "{"+fields+"}", "grants", "put", "--", user) },
		func(user, fields string) {
			f.command(0, fmt.Sprintf(`{"email":%q,%s}`, user, fields), "grants", "import", "-")
		},
	} {
		tokens, user := f.harvest.Authorize("sean"), fmt.Sprint(user, i)
		store(user, fmt.Sprintf(`"accessToken":%q,"refreshToken":%q,"expires_at":"2099-01-04 10:00:00 UTC","account_id":123456.0`, tokens.AccessToken, tokens.RefreshToken))
		var status map[string]*string
		if json.Unmarshal([]byte(f.command(0, "", "grants", "show", "--json", "--", user)), &status) != nil ||
			*status["user"] != user || *status["expires_at"] != "2099-01-04T10:00:00Z" || *status["account_id"] != account {
			t.Errorf("way %d: got %v", i, status)
		}
		f.command(0, "", "grants", "refresh", "--", user)
		f.fetch("GET", p.url+"//u/"+url.PathEscape(user)+"//v2/users/me", "").is("sean")
	}
	if n := strings.Count(f.command(0, "", "grants", "list"), user); n != 3 {
		t.Errorf("%d are listed", n)
	}
}

func TestCommandLineSaysWhatWasMeant(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	for typed, want := range map[string]string{
		"docter": "`harvest-proxy doctor`?", "grant list --json": "`harvest-proxy grants`?", "grants lsit": "`harvest-proxy grants list`?",
		"rekey": "`harvest-proxy grants rekey`?", "grants rm alice": "`harvest-proxy grants delete`?", "grants list --jsn": "--json?",
		"grants show": "USER is missing", "grants import": "FILE is missing", "grants put alice " + f.secret("ATokenInTheWrongPlace"): "too many arguments",
	} {
		f.wantOutput(2, want, strings.Fields(typed)...)
	}
	f.wantOutput(0, "harvest-proxy help settings", "--help")
	f.wantOutput(0, "(default 100/15s)", "help", "settings")
}
