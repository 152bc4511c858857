package e2e

import (
	"encoding/json"
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// placements are the three ways that Harvest is called.
var placements = map[string]struct {
	v1      bool
	environ []string
}{
	"v2":       {},
	"v2 query": {environ: []string{"HARVEST_TOKEN_IN=query"}},
	"v1":       {v1: true},
}

func TestCallsNeverFailThroughThreeTokenLifetimes(t *testing.T) {
	runAlone(t)
	const life = 4 * time.Second
	for name, placement := range placements {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{V1: placement.v1, TokenLife: life, Unlimited: true}, testrig.AnyRedis, placement.environ...)
			p := f.pod()
			f.put("alice", f.harvest.Authorize("alice"))

			var calls atomic.Int64
			end := time.Now().Add(3 * life)
			burst([]*pod{p}, 2, func(p *pod) {
				for ; time.Now().Before(end) && !t.Failed(); calls.Add(1) {
					p.me("alice").is("alice")
				}
			})
			refreshes := f.harvest.TokenCalls()
			t.Logf("%d requests, %d token calls", calls.Load(), refreshes)
			if refreshes < 5 || refreshes > 7 {
				t.Errorf("%d token calls in six half lifetimes", refreshes)
			}
			p.awaitMetric(`requests_total{code="200"}`, float64(calls.Load()))
			if n := p.metric(`refreshes_total{result="success",trigger="ahead"}`); n < 5 {
				t.Errorf("only %v refreshes were ahead of expiry", n)
			}
			p.terminate()
			p.wantExit(0)
			f.awaitLiveGrant("alice")
			for line := range strings.Lines(p.Output.String()) {
				if !json.Valid([]byte(line)) {
					t.Fatalf("a log line is not JSON: %s", line)
				}
			}
		})
	}
}

func TestV1TakesTheTokenInAHeaderToo(t *testing.T) {
	f := newFixture(t, fake.Options{V1: true}, testrig.AnyRedis, "HARVEST_TOKEN_IN=header")
	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.URL.Query().Has("access_token") {
			t.Error("the token is in the query")
		}
		next.ServeHTTP(w, r)
	})
	f.plant("alice", fresh)
	got := f.pod().me("alice")
	if got.is("alice"); got.header.Get("Set-Cookie") != "" {
		t.Error("Harvest's session cookie came through")
	}
}

func TestEveryWayToNameTheUser(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_DEFAULT_USER=bob")
	f.write("a@example.com", f.plainRecord("alice", fresh))
	f.plant("bob", fresh)
	p := f.pod()
	p.me("a@example.com").is("alice")
	p.me("a%40example.com").is("alice")
	p.get(f.whoAmI, "X-Harvest-User: a@example.com").is("alice")
	p.get(f.whoAmI, "Authorization: Bearer user:a@example.com").is("alice")
	p.get(f.whoAmI + "?access_token=user%3Aa%40example.com").is("alice")
	p.get(f.whoAmI).is("bob")
	p.get("/u/bob"+f.whoAmI, "X-Harvest-User: a@example.com").wantError(400, "ambiguous_user")
	p.me("Bob").wantError(401, "not_connected")
	p.me(".bob").wantError(400, "invalid_user")
	f.pod("PROXY_DEFAULT_USER=").get(f.whoAmI).wantError(400, "user_required")
	p.awaitMetric(`errors_total{error="ambiguous_user"}`, 1)
}

func TestEveryFormOfThePlainRecord(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	p := f.settledPod()
	set := func(user, format string, a, b string) { f.redis.Do("SET", grantKey(user), fmt.Sprintf(format, a, b)) }
	inADay := fmt.Sprint(time.Now().Add(24 * time.Hour).Unix())

	both := f.harvest.Authorize("both")
	set("both", `{"access_token":%q,"refresh_token":%q,"account_id":123456,"expires_at":`+inADay+`}`, both.AccessToken, both.RefreshToken)
	p.me("both").is("both")
	set("personal", `{"access_token":%q,"account_id":%q}`, f.harvest.PersonalToken("personal"), account)
	p.me("personal").is("personal")
	set("implicit", `{"access_token":%q,"expires_at":%s}`, f.harvest.Authorize("implicit").AccessToken, inADay)
	p.me("implicit").is("implicit")
	set("lapsed", `{"access_token":%q,"expires_at":%q}`, f.harvest.Authorize("lapsed").AccessToken, "2020-01-04T10:00:00+01:00")
	p.me("lapsed").wantError(401, "reauthorization_required")
	f.wantTokenCalls(0)

	f.write("refresh", plain{RefreshToken: f.harvest.Authorize("refresh").RefreshToken})
	p.me("refresh").is("refresh")
	f.wantTokenCalls(1)

	ageless := f.harvest.Authorize("ageless")
	set("ageless", `{"access_token":%q,"refresh_token":%q}`, ageless.AccessToken, ageless.RefreshToken)
	p.me("ageless").is("ageless")
	p.awaitMetric(`refreshes_total{result="success"`, 2)
	f.awaitLiveGrant("ageless")
}

func TestAccountIsLookedUpOnceOrNamedByTheCaller(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	forecast, second := fake.Account{ID: 7, Product: "forecast"}, fake.Account{ID: 8, Product: "harvest"}
	f.put("one", f.harvest.Authorize("one", forecast, second))
	f.put("two", f.harvest.Authorize("two", fake.DefaultAccount, second))
	f.put("none", f.harvest.Authorize("none", forecast))

	for _, p := range f.pods(2) {
		burst([]*pod{p}, 10, func(p *pod) {
			p.me("one").is("one")
			p.me("two").wantError(400, "account_required")
			p.me("none").wantError(400, "account_required")
		})
		p.get("/u/two"+f.whoAmI, "Harvest-Account-Id: 8").is("two")
		p.get("/u/two" + f.whoAmI + "?account_id=123456").is("two")
		p.get("/u/one"+f.whoAmI, "Harvest-Account-Id: 0").is("one")
	}
	if n := f.harvest.AccountLookups(); n != 3 || f.stored("one").AccountID != "8" {
		t.Errorf("%d lookups for three users, and account %q stored", n, f.stored("one").AccountID)
	}
}

func TestWarmRequestsMakeNoCallToRedis(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_CACHE_TTL=1h", "PROXY_SWEEP_INTERVAL=1h", "PROXY_RATE_LIMIT=off")
	p := f.settledPod()
	f.plant("alice", fresh)
	p.me("alice").is("alice")
	commands := f.commandsDuring(func() {
		for range 50 {
			p.me("alice").is("alice")
		}
	})
	if len(commands) > 0 {
		t.Errorf("Redis got these commands:\n%s", commands)
	}
}

func TestDamagedRecordIsReportedAndLeftAlone(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	token := f.harvest.PersonalToken("alice")
	records := map[string]string{
		"cut": `{"access_token":"` + token, "bare": token, "empty": `{}`,
		"newer": `{"version":2,"access_token":"` + token + `"}`,
		"date":  `{"access_token":"` + token + `","expires_at":"` + token + `"}`,
	}
	for user, record := range records {
		f.redis.Do("SET", grantKey(user), record)
	}
	f.redis.Do("HSET", grantKey("hash"), "access_token", token)
	p := f.settledPod()
	p.me("hash").wantError(500, "grant_unreadable")
	for user, record := range records {
		if p.me(user).wantError(500, "grant_unreadable"); f.raw(user) != record {
			t.Errorf("the record of %s was changed", user)
		}
	}
}

func TestNoSecretShowsWhenHarvestOrRedisMisbehaves(t *testing.T) {
	f := newFixture(t, fake.Options{V1: true}, testrig.AnyRedis)
	f.plant("alice", fresh)
	f.plant("bob", expired)
	echo := func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		_ = r.ParseForm()
		conn, _, _ := http.NewResponseController(w).Hijack()
		fmt.Fprintf(conn, "%s\r\n\r\n", r.Form.Encode())
		_ = conn.Close()
	}
	p := f.pod()
	p.get("/u/alice/no/such/page").want(404, "There is no page /no/such/page?access_token=xxxx")
	f.harvest.InterceptAPICalls(echo)
	f.harvest.InterceptTokenCalls(echo)
	p.me("alice").wantError(502, "upstream_unreachable")
	p.me("bob").wantError(502, "refresh_failed")

	nowhere := "127.0.0.1:" + testrig.FreePort(t)
	f.plant("carol", expired)
	p = f.pod("HARVEST_UPSTREAM_URL=http://"+nowhere, "HARVEST_AUTH_URL=http://"+nowhere)
	p.me("alice").wantError(502, "upstream_unreachable")
	p.me("carol").wantError(502, "refresh_failed")
	p.awaitMetric(`errors_total{error="upstream_unreachable"}`, 1)

	f.pod("REDIS_URL=redis://:"+f.secret("aPasswordInTheRedisURL")+"@"+nowhere).me("alice").wantError(503, "store_unavailable")
}

func TestBadSettingsAreReportedTogetherWithoutTheirValues(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	value := f.secret("aSecretInTheWrongPlace")
	names := []string{"HARVEST_API_VERSION", "HARVEST_UPSTREAM_URL", "PROXY_CACHE_TTL", "PROXY_ENCRYPTION_KEYS", "LOG_LEVEL"}
	for _, name := range names {
		f.set(name + "=" + value)
	}
	f.set("REDIS_URL=redis://:" + value + "%zz@127.0.0.1:1")
	output := f.command(2, "")
	for _, name := range append(names, "REDIS_URL") {
		if !strings.Contains(output, name+": ") {
			t.Errorf("%s is not reported in:\n%s", name, output)
		}
	}
}

func TestCommandLine(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	if out := f.command(0, "", "version"); !regexp.MustCompile(`^harvest-proxy \S+\n$`).MatchString(out) {
		t.Errorf("version printed %q", out)
	}
	f.command(2, "", "serf")
	f.command(2, "", "grants", "putt", "alice")
	tokens := f.put("alice", f.harvest.Authorize("alice"))
	before := f.raw("alice")
	for _, input := range []string{"", tokens.AccessToken, `{"error":"invalid_grant"}`, `{"access_token":"` + tokens.AccessToken + `","expires_at":"soon"}`} {
		f.command(2, input, "grants", "put", "alice")
	}
	f.command(2, before, "grants", "put", "no one")
	if f.raw("alice") != before {
		t.Error("bad input changed the stored grant")
	}
}
