package e2e

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

const report = "/u/alice/v2/reports/time/projects"

// tightFixture has Harvest take 5 calls in 2 s. The pods keep to 5 in 3 s, so that
// the test does not depend on how fast the machine is; the benchmark has no such slack.
func tightFixture(t *testing.T, options fake.Options, environ ...string) *fixture {
	options.Limit = fake.Limit{Count: 5, Period: 2 * time.Second}
	return newFixture(t, options, realRedis, append([]string{noSweep, "PROXY_RATE_LIMIT=5/3s"}, environ...)...)
}

func (f *fixture) wantNoThrottling() {
	f.t.Helper()
	if got := f.harvest.Throttled(); got > 0 {
		f.t.Errorf("Harvest throttled %d calls", got)
	}
}

func (f *fixture) awaitQueue(want int64) {
	f.t.Helper()
	testrig.Eventually(f.t, fmt.Sprint(want, " requests queue"), func() bool {
		return f.redis.Client.ZCard(f.t.Context(), "harvest:rate:{account:"+account+"}:all:queue").Val() == want
	})
}

// throttleOnce has Harvest refuse its next call for a reason of its own, such as another application's calls.
func (f *fixture) throttleOnce(status, seconds int) (at *atomic.Pointer[time.Time]) {
	at = new(atomic.Pointer[time.Time])
	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if !at.CompareAndSwap(nil, new(time.Now())) {
			next.ServeHTTP(w, r)
			return
		}
		w.Header().Set("Retry-After", strconv.Itoa(seconds))
		http.Error(w, "<html>", status)
	})
	return at
}

func TestPodsAndUsersShareTheirAccountsLimit(t *testing.T) {
	startEarly(t)
	t.Parallel()
	for name, options := range map[string]fake.Options{"v2": {}, "v1": {V1: true}, "per token": {LimitPerToken: true}} {
		t.Run(name, func(t *testing.T) {
			f := tightFixture(t, options)
			users := []string{"alice", "bob"}
			for _, user := range users {
				f.plant(user, fresh)
			}
			pods := f.pods(3)
			var calls atomic.Int64
			burst(pods, 15, func(p *pod) {
				user := users[calls.Add(1)%2]
				p.me(user).is(user)
			})
			f.wantNoThrottling()
			if pods[0].metric("rate_limit_wait_seconds_sum")+pods[1].metric("rate_limit_wait_seconds_sum") == 0 {
				t.Error("no wait was measured")
			}
		})
	}
}

// orderAtHarvest queues a request for each letter, from the pod that from picks, and returns the order in which Harvest gets them.
func (f *fixture) orderAtHarvest(letters string, from func(i int) *pod) string {
	f.t.Helper()
	var order testrig.Buffer
	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		fmt.Fprint(&order, r.URL.RawQuery)
		next.ServeHTTP(w, r)
	})
	const pause = "harvest:rate:{account:" + account + "}:all:pause"
	f.redis.Do("SET", pause, "", "EX", "15")
	var responses []func() response
	for i, letter := range letters {
		responses = append(responses, later(func() response { return from(i).get("/u/alice/v2/users/me?" + string(letter)) }))
		f.awaitQueue(int64(i + 1))
	}
	f.redis.Do("DEL", pause)
	for _, wait := range responses {
		wait().is("alice")
	}
	return order.String()
}

func TestQueueIsInOrderOfArrivalAcrossPods(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_RATE_LIMIT=1/500ms")
	f.plant("alice", fresh)
	pods := f.pods(3)
	if order := f.orderAtHarvest("012345", func(i int) *pod { return pods[i%3] }); order != "012345" {
		t.Errorf("they reached Harvest as %s", order)
	}
}

func TestRequestThatWouldWaitTooLongIsRefusedAndOthersAreNot(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_RATE_LIMIT=2/10m", "PROXY_REPORTS_RATE_LIMIT=1/1h")
	f.put("alice", f.harvest.Authorize("alice"))
	f.put("bob", f.harvest.Authorize("bob", fake.Account{ID: 8, Product: "harvest"}))
	p := f.pod()
	wantRefused := func(got response, period time.Duration) {
		t.Helper()
		seconds, _ := strconv.Atoi(got.wantError(429, "rate_limited").header.Get("Retry-After"))
		if (time.Duration(seconds)*time.Second - period).Abs() > period/10 {
			t.Errorf("Retry-After is %d", seconds)
		}
	}
	p.get(report).want(200, "results")
	wantRefused(p.get(strings.Replace(report, "/v2", "/api/v2", 1)), time.Hour)
	p.me("alice").is("alice")
	wantRefused(p.me("alice"), 10*time.Minute)
	p.me("bob").is("bob")
	if n := f.harvest.APICalls(); n != 3 {
		t.Errorf("Harvest got %d calls", n)
	}
}

func TestWindowIsTheUsersWhereTheAccountIsNotKnown(t *testing.T) {
	f := newFixture(t, fake.Options{V1: true}, testrig.AnyRedis, "PROXY_RATE_LIMIT=1/1h")
	p := f.pod()
	for _, user := range []string{"alice", "bob"} {
		f.put(user, f.harvest.Authorize(user))
		p.me(user).is(user)
		p.me(user).wantError(503, "rate_limited")
	}
}

func TestWaitingRequestSendsNothingForACallerOrGrantThatIsGone(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_RATE_LIMIT=1/6s", "PROXY_CACHE_TTL=0s")
	f.plant("alice", fresh)
	p := f.pod()
	p.me("alice").is("alice")
	ctx, hangUp := context.WithCancel(t.Context())
	go f.fetchWith(ctx, f.client, "POST", p.url+"/u/alice/v2/time_entries", `{"hours":1}`)
	f.awaitQueue(1)
	hangUp()
	p.awaitMetric(`requests_total{code="499"}`, 1)

	waiting := later(func() response { return p.me("alice") })
	f.awaitQueue(1)
	f.redis.Do("DEL", grantKey("alice"))
	waiting().wantError(401, "not_connected")
	if n := f.harvest.APICalls(); n != 1 {
		t.Errorf("Harvest got %d calls", n)
	}
}

func TestThrottlingPausesEveryPodAndTheWriteIsSentAgain(t *testing.T) {
	t.Parallel()
	for status, entries := range map[int]string{429: "/v2/time_entries", 503: "/daily/add"} {
		t.Run(strconv.Itoa(status), func(t *testing.T) {
			f := newFixture(t, fake.Options{V1: status == 503}, realRedis)
			f.plant("alice", fresh)
			pods, throttledAt := f.pods(2), f.throttleOnce(status, 3)
			write := later(func() response { return f.fetch("POST", pods[0].url+"/u/alice"+entries, `{"hours":1}`) })
			f.awaitQueue(1)
			if pods[1].me("alice").is("alice"); time.Since(*throttledAt.Load()) < 3*time.Second {
				t.Error("the other pod did not keep to the pause")
			}
			if write().want(201, ""); f.harvest.CreatedEntries() != 1 {
				t.Errorf("%d entries were created", f.harvest.CreatedEntries())
			}
			pods[0].awaitMetric("upstream_throttled_total", 1)
		})
	}
}

func TestPauseForReportsStopsOnlyReports(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	pods := f.pods(2)
	f.throttleOnce(429, 600)
	pods[0].get(report).want(429, "<html>")
	pods[1].get(report).wantError(429, "rate_limited")
	burst(pods, 2, func(p *pod) { p.me("alice").is("alice") })
}

func TestPodLimitsItsOwnRateWhileRedisIsDown(t *testing.T) {
	startEarly(t)
	t.Parallel()
	for name, begin := range map[string]outage{"frozen": freeze, "refusing writes": refuseWrites, "crashed": crash} {
		t.Run(name, func(t *testing.T) {
			f := tightFixture(t, fake.Options{})
			f.plant("alice", fresh)
			p := f.settledPod()
			p.me("alice").is("alice")
			end := begin(f.redis)
			burst([]*pod{p}, 9, func(p *pod) { p.me("alice").is("alice") })
			f.wantNoThrottling()
			p.AwaitLog("paces alone")
			end()
			testrig.Eventually(t, "pacing is shared again", func() bool {
				p.me("alice").is("alice")
				return strings.Contains(p.Output.String(), "shared again")
			})
		})
	}
}

func TestRequestUnderTheLimitCostsOneRoundTrip(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis, noSweep, "PROXY_CACHE_TTL=1h", "PROXY_CALLER=web")
	p := f.settledPod()
	f.plant("alice", fresh)
	p.me("alice").is("alice")
	others := f.pod("PROXY_CALLER=another")
	others.me("alice").is("alice")
	others.terminate()
	others.wantExit(0)
	f.awaitUsage("[another 1 web 1]")
	commands := f.commandsDuring(func() {
		for range 10 {
			p.me("alice").is("alice")
			p.get(report).want(200, "results")
		}
	})
	if len(commands) != 20 {
		t.Errorf("Redis got %d commands for 20 requests:\n%s", len(commands), commands)
	}
}
