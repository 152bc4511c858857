package e2e

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// exercise takes a Redis through all that the proxy asks of it. The fixture's
// tokens must be short-lived.
func (f *fixture) exercise() {
	f.t.Helper()
	f.set("PROXY_SWEEP_INTERVAL=200ms")
	const users = 6
	for i := range users {
		f.put(fmt.Sprint("user", i), f.harvest.Authorize(fmt.Sprint("user", i)))
	}
	f.set("PROXY_ENCRYPTION_KEYS=" + f.newKey())
	if out := f.command(0, "", "grants", "rekey"); !strings.Contains(out, fmt.Sprint("\n", users, " rewritten")) {
		f.t.Errorf("rekey printed %s", out)
	}
	p := f.pod("PROXY_REUSE=/v2/users/me=1m", "PROXY_CALLER=web")
	p.AwaitLog(fmt.Sprintf(`"msg":"repair scan finished","grants":%d`, users))
	p.awaitMetric(`grants{state="active"}`, users)
	poll(f.t, "the sweep has refreshed", func() bool { return p.metric(`refreshes_total{result="success"`) >= users })
	for i := range users {
		p.me(fmt.Sprint("user", i)).is(fmt.Sprint("user", i))
	}
	f.fetch("POST", p.url+"/u/user0/v2/time_entries", `{"hours":1}`, "X-Harvest-Caller: job").want(201, "")
	poll(f.t, "both callers' usage shows", func() bool { return len(f.usage()) >= 2 })
	if n := p.metric("store_errors_total"); n > 0 {
		f.t.Errorf("%v calls to Redis failed", n)
	}
	p.terminate()
	p.wantExit(0)

	f.command(0, "user,access_token\nfirst,a\nsecond,b\nthird,c\n", "grants", "import", "-")
	f.command(0, "", "grants", "delete", "first")
	if lines := strings.Count(f.command(0, "", "grants", "list"), " active "); lines != users+2 {
		f.t.Errorf("%d grants are listed", lines)
	}
	backup := f.export(0)
	f.command(0, "", "grants", "delete", "second")
	f.restore(backup, fmt.Sprintf("1 imported, %d kept", users+1), "--overwrite")
	f.command(0, "", "doctor")

	environ := slices.Clone(f.environ)
	pods, _ := f.ingressPods()
	v := f.visitor()
	v.get(v.consent(f.link("linked"), "allow")).wantPage(200, "Connected")
	for _, p := range pods {
		p.me("linked").is("bob")
		p.terminate()
		p.wantExit(0)
	}
	f.environ = environ
}

var shortLived = fake.Options{TokenLife: 4 * time.Second, Unlimited: true}

func TestRedisWithAPassword(t *testing.T) {
	f := newFixture(t, shortLived, realRedis)
	password := f.secret("aPasswordReadFromAFile/+=")
	f.redis.Do("CONFIG", "SET", "requirepass", password)
	f.pod("REDIS_PASSWORD="+f.secret("aPasswordThatIsWrong")).me("user0").wantError(503, "store_unavailable")
	f.set("REDIS_PASSWORD_FILE=" + testrig.File(t, password+"\n"))
	f.exercise()
}

func TestRedisWithTheDocumentedLeastACL(t *testing.T) {
	f := newFixture(t, shortLived, realRedis)
	page := readFile("../../../docs/redis.md")
	command := regexp.MustCompile("(?s)ACL SETUSER .*?\n```").FindString(page)
	password := f.secret("thePasswordOfTheACLUser")
	f.redis.Do(strings.Fields(strings.NewReplacer("PASSWORD", password, "```", "").Replace(command))...)
	testrig.Replica(t, f.redis)
	f.set("REDIS_URL=redis://harvest-proxy:"+password+"@"+f.redis.Addr+"/3", "REDIS_WAIT_REPLICAS=1")
	f.exercise()
	f.throttleOnce(429, 1)
	p := f.pod("PROXY_RATE_LIMIT=1/1s")
	burst([]*pod{p}, 2, func(p *pod) { p.me("user0").is("user0") })
	if denied := testrig.Must(f.redis.Client.ACLLog(t.Context(), 10).Result()); len(denied) > 0 {
		t.Errorf("Redis denied %s", denied[0].Object)
	}
}

func TestRedisOverTLSWithAPrivateCA(t *testing.T) {
	ca, cert, key := testrig.Certificates(t)
	port := testrig.FreePort(t)
	f := newFixture(t, shortLived, func(t testing.TB) *testrig.Redis {
		return testrig.RealRedis(t, "tls-port "+port, "tls-cert-file "+cert, "tls-key-file "+key, "tls-auth-clients no")
	}, "REDIS_URL=rediss://127.0.0.1:"+port)
	untrusting := f.pod()
	untrusting.me("user0").wantError(503, "store_unavailable")
	untrusting.AwaitLog("certificate")
	f.set("REDIS_CA_FILE=" + ca)
	f.exercise()
}

func TestGrantIsUnsavedUntilAReplicaHasIt(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "REDIS_WAIT_REPLICAS=1")
	replica := testrig.Replica(t, f.redis)
	p := f.settledPod()
	f.unsavedGrant(p, replica.Freeze)
	replica.Thaw()
	p.awaitMetric("unsaved_grants", 0)
	f.redis = replica
	f.awaitLiveGrant("alice")
}

// failOver kills a primary while three pods serve and refresh short-lived grants.
func (f *fixture) failOver(primary *testrig.Redis) {
	f.t.Helper()
	const users = 6
	for i := range users {
		f.put(fmt.Sprint("user", i), f.harvest.Authorize(fmt.Sprint("user", i)))
	}
	pods := f.pods(3)
	var served, unavailable atomic.Int64
	load := func(p *pod) (allServed bool) {
		allServed = true
		for i := range users {
			user := fmt.Sprint("user", i)
			// While no pod can take a lease, an expired token cannot be replaced.
			if got := p.me(user); got.isError("store_unavailable") {
				allServed = false
				unavailable.Add(1)
			} else {
				got.is(user)
				served.Add(1)
			}
		}
		return allServed
	}
	loadUntil := func(tokenCalls int) {
		testrig.Eventually(f.t, "all are served and refreshes go on", func() bool {
			var failing atomic.Bool
			burst(pods, len(pods), func(p *pod) {
				if !load(p) {
					failing.Store(true)
				}
			})
			return !failing.Load() && f.harvest.TokenCalls() >= tokenCalls
		})
	}
	loadUntil(users)
	// The primary dies between one of Harvest's replies and its save.
	g := f.holdTokenResponse()
	go func() {
		defer g.open()
		select {
		case <-g.acted:
			primary.Kill()
		case <-f.t.Context().Done():
		}
	}()
	loadUntil(f.harvest.TokenCalls() + 5*users)
	for _, p := range pods {
		p.terminate()
		p.wantExit(0)
	}
	f.t.Logf("%d requests served, %d store_unavailable", served.Load(), unavailable.Load())

	// A new pod can serve past the tokens' life only if every stored refresh token lives.
	pods = f.pods(1)
	loadUntil(f.harvest.TokenCalls() + 3*users)
}

func TestSentinel(t *testing.T) {
	startEarly(t)
	f := newFixture(t, shortLived, realRedis, "REDIS_MODE=sentinel", "REDIS_WAIT_REPLICAS=1")
	servers, url := testrig.Sentinels(t)
	f.set("REDIS_URL=" + url)
	f.exercise()
	f.failOver(servers[0])
}

func TestCluster(t *testing.T) {
	startEarly(t)
	f := newFixture(t, shortLived, realRedis, "REDIS_MODE=cluster", "REDIS_WAIT_REPLICAS=1")
	primaries, url := testrig.Cluster(t)
	f.set("REDIS_URL=" + url)
	f.exercise()
	for _, primary := range primaries {
		if len(primary.Client.Keys(t.Context(), "harvest:grant:*").Val()) == 0 {
			t.Error("the grants do not cover every shard")
		}
	}
	// The shard that fails over is left with no replica to wait for.
	f.set("REDIS_WAIT_REPLICAS=0")
	f.failOver(primaries[0])
}
