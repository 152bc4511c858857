package e2e

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

type usageRow struct {
	Account, Caller          string
	Calls, Reports, Refusals int
	Share                    float64
	Waited                   float64 `json:"waited_seconds"`
}

func (f *fixture) usage() (rows []usageRow) {
	if err := json.Unmarshal([]byte(f.command(0, "", "usage", "--json")), &rows); err != nil {
		f.t.Fatal(err)
	}
	return rows
}

// awaitUsage waits for a list of callers, each with its calls.
func (f *fixture) awaitUsage(want string) {
	f.t.Helper()
	poll(f.t, "usage is "+want, func() bool {
		var got []string
		for _, row := range f.usage() {
			got = append(got, fmt.Sprint(row.Caller, " ", row.Calls))
		}
		return fmt.Sprint(got) == want
	})
}

func TestCallersTakeTurnsAcrossPods(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_RATE_LIMIT=1/500ms")
	f.plant("alice", fresh)
	pods := []*pod{f.pod("PROXY_CALLER=job"), f.pod("PROXY_CALLER=web")}
	if order := f.orderAtHarvest("abcdXY", func(i int) *pod { return pods[i/4] }); order != "aXbYcd" {
		t.Errorf("they reached Harvest as %s", order)
	}
}

func TestIdenticalReadsThatWaitTakeOneSlot(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	f.plant("alice", fresh)
	p, window := f.pod(), "harvest:rate:{account:"+account+"}:all:"
	f.redis.Do("SET", window+"pause", "", "EX", "15")
	var responses []func() response
	for range 30 {
		responses = append(responses, later(func() response { return p.get("/u/alice/v2/users/me") }))
	}
	p.awaitMetric("requests_in_flight", 30)
	f.awaitQueue(1)
	f.redis.Do("DEL", window+"pause")
	for _, wait := range responses {
		wait().is("alice")
	}
	p.awaitMetric(`calls_saved_total{how="merged"}`, 29)
	if calls, slots := f.harvest.APICalls(), f.redis.Client.ZCard(t.Context(), window+"slots").Val(); calls != 1 || slots != 1 {
		t.Errorf("%d calls took %d slots", calls, slots)
	}
}

func (a response) wasReused() bool {
	return strings.HasPrefix(a.header.Get("Cache-Status"), "harvest-proxy; hit") && a.header.Get("Age") != ""
}

func TestWriteThroughAnyPodEndsReuseAndSoDoesAChangeOfTheGrant(t *testing.T) {
	t.Parallel()
	for entries, options := range map[string]fake.Options{"/v2/time_entries": {}, "/daily/add": {V1: true}} {
		t.Run(entries, func(t *testing.T) {
			f := newFixture(t, options, testrig.AnyRedis, noSweep, "PROXY_CACHE_TTL=1h")
			f.plant("alice", fresh)
			f.plant("bob", fresh)
			reader, writer := f.pod("PROXY_REUSE="+f.whoAmI+"=1h"), f.pod()
			wantFreshThenReused := func(user, person string) {
				t.Helper()
				for _, want := range []bool{false, true} {
					got := reader.get("/u/" + user + f.whoAmI)
					if got.is(person); got.wasReused() != want {
						t.Errorf("got %v, want it reused: %v", got.header, want)
					}
				}
			}
			wantFreshThenReused("alice", "alice")
			wantFreshThenReused("bob", "bob")
			f.fetch("POST", writer.url+"/u/bob"+entries, `{"hours":1}`).want(201, "")
			wantFreshThenReused("alice", "alice")
			f.put("alice", f.harvest.Authorize("carol"))
			wantFreshThenReused("alice", "carol")
			f.command(0, "", "grants", "delete", "alice")
			reader.get("/u/alice"+f.whoAmI).wantError(401, "not_connected")
			reader.awaitMetric(`calls_saved_total{how="reused"}`, 4)
		})
	}
}

func TestReuseGoesOnThroughAnOutageAndEndsAfterItForAWriteMeanwhile(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_REUSE=/v2=1h")
	f.plant("alice", fresh)
	pods := f.settledPods(2)
	read := func(p *pod) response { return p.get("/u/alice/v2/users/me") }
	burst(pods, 2, func(p *pod) { read(p).is("alice") })
	end := refuseWrites(f.redis)
	f.fetch("POST", pods[1].url+"/u/alice/v2/time_entries", `{"hours":1}`).want(201, "")
	if !read(pods[0]).wasReused() || read(pods[1]).wasReused() {
		t.Error("only the pod that wrote can know of it")
	}
	end()
	testrig.Eventually(t, "the other pod hears of the write", func() bool { return !read(pods[0]).wasReused() })
	f.redis.Freeze()
	defer f.redis.Thaw()
	if !read(pods[0]).wasReused() {
		t.Error("reuse has stopped with Redis")
	}
}

func TestUsageShowsEachCallerOverAllPods(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_RATE_LIMIT=5/1h", "PROXY_CALLER=job")
	token := f.secret("AdminTokenThatIsLongEnough0123")
	f.plant("alice", fresh)
	if got := f.command(0, "", "usage"); !strings.Contains(got, "No calls") || f.usage() == nil {
		t.Errorf("with no calls: %s", got)
	}
	pods := []*pod{f.pod("PROXY_ADMIN_TOKEN=" + token), f.pod()}
	f.throttleOnce(429, 1)
	pods[0].me("alice").is("alice")
	pods[1].me("alice").is("alice")
	pods[1].get(report).want(200, "results")
	pods[1].get("/u/alice/v2/users/me", "X-Harvest-Caller: web").wantError(429, "rate_limited")
	pods[1].awaitMetric(`caller_refusals_total{caller="web"}`, 1)
	pods[1].awaitMetric(`caller_calls_total{caller="job"}`, 2)
	// A pod that stops at once still hands in its counts.
	pods[1].terminate()
	pods[1].wantExit(0)
	f.awaitUsage("[job 4 web 0]")

	rows := f.usage()
	if waited := rows[0].Waited; waited < 0.5 || !slices.Equal(rows, []usageRow{{account, "job", 4, 1, 0, 0.8, waited}, {account, "web", 0, 0, 1, 0, 0}}) {
		t.Errorf("got %+v", rows)
	}
	if table := strings.Fields(f.command(0, "", "usage")); strings.Join(table[7:12], " ") != account+" job 4 1 80.0%" {
		t.Errorf("the table is %v", table)
	}
	f.fetch("GET", pods[0].ops+"/admin/usage", "", "Authorization: Bearer "+token).want(200, `{"usage":`+strings.TrimSpace(f.command(0, "", "usage", "--json"))+"}")
	f.fetch("GET", pods[0].ops+"/admin/usage", "").wantError(401, "forbidden")
}

func TestWriteEndsReuseWhileRedisIsFull(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_REUSE=/v2=1h")
	f.plant("alice", fresh)
	pods := f.settledPods(2)
	pods[0].get("/u/alice/v2/users/me").is("alice")
	defer fillMemory(f.redis)()
	f.fetch("POST", pods[1].url+"/u/alice/v2/time_entries", `{"hours":1}`).want(201, "")
	if pods[0].get("/u/alice/v2/users/me").wasReused() {
		t.Error("a response from before the write was reused")
	}
}
