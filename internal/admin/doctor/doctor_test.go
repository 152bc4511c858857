package doctor

import (
	"bytes"
	"encoding/base64"
	"encoding/json"
	"net/http"
	"slices"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/keyuse"
	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/internal/test/testrig"
)

// A fixture is a Redis and a fake Harvest in which a doctor finds nothing wrong.
type fixture struct {
	t       *testing.T
	redis   *testrig.Redis
	harvest *fake.Harvest
}

func newFixture(t *testing.T) *fixture {
	f := &fixture{t: t, redis: testrig.RealRedis(t, "appendonly yes", "appendfsync always"), harvest: fake.Start(fake.Options{})}
	t.Cleanup(f.harvest.Close)
	return f
}

func keySetting(fill byte) string {
	return "PROXY_ENCRYPTION_KEYS=" + base64.StdEncoding.EncodeToString(bytes.Repeat([]byte{fill}, 32))
}

// doctor returns a Doctor with sound settings, apart from the overrides.
func (f *fixture) doctor(overrides ...string) *Doctor {
	sound := []string{"REDIS_URL=" + f.redis.URL(), "HARVEST_USER_AGENT=Tests (tests@example.com)", keySetting(1)}
	s := testrig.Must(settings.Load(slices.Concat(f.harvest.Environ(), sound, overrides)))
	version, _ := harvest.APIVersionNamed("v2")
	client := &harvest.Client{
		APIVersion: version,
		APIURL:     f.harvest.APIURL,
		AuthURL:    f.harvest.AuthURL,
		UserAgent:  s.UserAgent,
		Transport:  &http.Transport{DisableKeepAlives: true},
	}
	return &Doctor{Settings: s, Redis: f.redis.Client, Harvest: client}
}

// plantEncrypted writes a record that is encrypted with the key of keySetting(fill).
func (f *fixture) plantEncrypted(user string, fill byte) {
	codec := testrig.Must(grant.NewCodec([][]byte{bytes.Repeat([]byte{fill}, 32)}))
	raw := testrig.Must(codec.Encode(user, &grant.Record{Tokens: grant.Tokens{Access: secret.New("a")}}))
	f.redis.Do("SET", "harvest:grant:{"+user+"}", raw.Record.Reveal())
}

// wantFaults checks the findings that are not OK. Each must start with its want, as "LEVEL CHECK: DETAIL", and have a fix.
func wantFaults(t *testing.T, findings []Finding, want ...string) {
	t.Helper()
	var got []string
	for _, finding := range findings {
		if finding.Level == OK {
			continue
		}
		got = append(got, string(finding.Level)+" "+finding.Check+": "+finding.Detail)
		if finding.Fix == "" {
			t.Errorf("%+v has no fix", finding)
		}
	}
	if !slices.EqualFunc(got, want, strings.HasPrefix) {
		t.Errorf("got %q\nwant %q", got, want)
	}
}

func health(t *testing.T, d *Doctor) []Finding {
	redisHealth, refreshHealth := d.Health(t.Context())
	return []Finding{redisHealth, refreshHealth}
}

func TestASoundDeploymentPassesAndHarvestIsSentNoCredential(t *testing.T) {
	f := newFixture(t)
	watch := func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if r.Header.Get("Authorization") != "" || r.URL.RawQuery != "" {
			t.Errorf("Harvest was sent %s with %v", r.URL, r.Header)
		}
		next.ServeHTTP(w, r)
	}
	f.harvest.InterceptAPICalls(watch)
	f.harvest.InterceptAccountLookups(watch)

	d := f.doctor("PROXY_PUBLIC_URL=https://connect.example/harvest/")
	findings := d.Examine(t.Context())
	wantFaults(t, findings)
	wantFaults(t, health(t, d))
	if !strings.HasSuffix(findings[1].Detail, " https://connect.example/harvest/callback") {
		t.Errorf("the redirect URL is not in %+v", findings[1])
	}
	if f.harvest.APICalls() != 1 || f.harvest.AccountLookups() != 1 || f.harvest.TokenCalls() != 0 {
		t.Error("each of Harvest's two origins should be asked once, and the token endpoint never")
	}
}

func TestRiskySettingsAreWarnedOf(t *testing.T) {
	f := newFixture(t)
	for setting, want := range map[string]string{
		"HARVEST_CLIENT_SECRET=":     "warning settings: there is no client secret",
		"HARVEST_USER_AGENT=Tests":   "warning settings: HARVEST_USER_AGENT has no contact",
		"PROXY_ENCRYPTION_KEY=x":     "warning settings: PROXY_ENCRYPTION_KEY ",
		"PROXY_ENCRYPTION_KEYS=":     "warning keys: grants are stored unencrypted",
		"PROXY_SHUTDOWN_TIMEOUT=25s": "warning settings: PROXY_SHUTDOWN_TIMEOUT is shorter",
	} {
		d := f.doctor(setting)
		wantFaults(t, append(d.checkSettings(), d.checkKeys(t.Context())), want)
	}
}

func TestAGrantThatNoKeyDecryptsIsNamed(t *testing.T) {
	f := newFixture(t)
	f.plantEncrypted("alice", 1)
	f.plantEncrypted("bob", 2)

	got := f.doctor().checkKeys(t.Context())
	wantFaults(t, []Finding{got}, "problem keys: 1 of 2 records")
	if !strings.HasSuffix(got.Fix, "such as bob.") {
		t.Errorf("got %+v", got)
	}
}

func TestPodsWithOtherKeysAreNamed(t *testing.T) {
	keySet := func(keys ...grant.KeyFingerprint) grant.KeySet {
		return grant.KeySet{Encrypts: keys[0], Decrypts: keys}
	}
	own := keySet("new", "old")
	for _, c := range []struct {
		pod  grant.KeySet
		want []string
	}{
		{pod: keySet("new")},
		{pod: keySet("old", "new"), want: []string{"warning keys: 1 of 1 running pods have another first key than new"}},
		{pod: keySet("old"), want: []string{"problem keys: running pods lack the key new, which is in use: web has old"}},
		{pod: keySet("other", "new"), want: []string{"problem keys: running pods encrypt with a key that is missing here"}},
	} {
		wantFaults(t, []Finding{comparePodKeys(own, keyuse.Pods{{Name: "web", Keys: c.pod}})}, c.want...)
	}
}

func TestHarvestIsStillCheckedWhenRedisCannotBeUsed(t *testing.T) {
	f := newFixture(t)
	f.redis.Do("ACL", "SETUSER", "default", "-@all")
	f.harvest.InterceptAccountLookups(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.WriteHeader(http.StatusBadGateway)
	})
	d := f.doctor()
	wantFaults(t, d.Examine(t.Context()), "problem redis: not reachable", "problem harvest: "+f.harvest.AuthURL)
	wantFaults(t, health(t, d), "problem redis: not reachable", "problem breaker: no grant is refreshed")
}

func TestARedisThatRefusesWritesStopsRefreshing(t *testing.T) {
	f := newFixture(t)
	f.redis.Do("CONFIG", "SET", "min-replicas-to-write", "1")
	d := f.doctor()
	wantFaults(t, d.Examine(t.Context()), "problem redis: not writable")
	wantFaults(t, health(t, d), "problem redis: not writable", "problem breaker: no grant is refreshed")
}

func TestTooFewReplicasAreAProblem(t *testing.T) {
	f := newFixture(t)
	d := f.doctor("REDIS_WAIT_REPLICAS=1")
	wantFaults(t, d.checkServer(t.Context(), f.redis.Client), "problem replicas: 0 connected")
}

func TestWhatAHostedRedisHidesIsAWarningAndNotAProblem(t *testing.T) {
	f := newFixture(t)
	f.redis.Do("ACL", "SETUSER", "default", "-info", "-config", "-time")
	wantFaults(t, f.doctor("REDIS_WAIT_REPLICAS=1").checkServer(t.Context(), f.redis.Client),
		"warning persistence: not checked", "warning eviction: not checked", "warning clock: not checked")
}

func TestIncidentsThatPodsHaveRecordedAreReported(t *testing.T) {
	f := newFixture(t)
	d := f.doctor("HARVEST_CLIENT_SECRET=")
	wantFaults(t, health(t, d), "warning settings: there is no client secret")

	state := sharedstate.State{WriteBacks: 3, WroteBackAt: time.Now()}
	state.Breaker.PausedUntil = time.Now().Add(time.Hour)
	db := redisdb.New(redisdb.Config{Redis: f.redis.Client, Prefix: d.Settings.KeyPrefix})
	testrig.Must(db.SwapSharedState(t.Context(), "", string(testrig.Must(json.Marshal(state)))))
	// The breaker is worse than the missing secret, and so takes its place.
	wantFaults(t, health(t, d), "warning write-backs: pods have written back 3", "problem breaker: refreshing is stopped")
}
