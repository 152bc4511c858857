package e2e

import (
	"context"
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// plantExpired writes n expired grants straight to Redis, and returns their users.
func (f *fixture) plantExpired(prefix string, n int) (users []string) {
	for i := range n {
		users = append(users, fmt.Sprint(prefix, i))
		f.plant(users[i], expired)
	}
	return users
}

// serveAtOnce asks for every user at once. A request may be refused only for lack of a turn, and is then made again.
func (p *pod) serveAtOnce(users []string) {
	var crowd sync.WaitGroup
	for _, user := range users {
		crowd.Go(func() {
			answer := p.me(user)
			for tries := 1; tries < 4 && answer.isError("refresh_failed") && !strings.Contains(answer.body, "stopped"); tries++ {
				answer = p.me(user)
			}
			answer.is(user)
		})
	}
	crowd.Wait()
}

// slowTokenCalls holds the first token calls until together of them are under way, and makes each take delay after
// that. It returns what tells the most calls that there have been at once.
func (f *fixture) slowTokenCalls(together int, delay time.Duration) (mostAtOnce func() int) {
	gathered, release := context.WithCancel(f.t.Context())
	f.t.Cleanup(release)
	var mu sync.Mutex
	var underWay, most int
	add := func(n int) int {
		mu.Lock()
		defer mu.Unlock()
		underWay += n
		most = max(most, underWay)
		return most
	}
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		soFar := add(1)
		if soFar >= together {
			release()
		}
		<-gathered.Done()
		time.Sleep(delay)
		add(-1)
		next.ServeHTTP(w, r)
	})
	return func() int { return add(0) }
}

func TestACrowdOfExpiredGrantsIsServedFromADistantRedis(t *testing.T) {
	runAlone(t)
	f := newFixture(t, unlimited, realRedis, "LOG_LEVEL=info")
	relay := testrig.NewRelay(t, f.redis.Addr)
	relay.Delay(40 * time.Millisecond)
	f.set("REDIS_URL=redis://" + relay.Addr)
	p := f.settledPod()
	users := f.plantExpired("user", 250)
	p.serveAtOnce(users)

	f.wantTokenCalls(len(users))
	f.awaitRefreshed(users)
	if n := p.metric("store_errors_total"); n > 0 {
		t.Errorf("%v calls to Redis have failed", n)
	}
	for line := range strings.Lines(p.Output.String()) {
		warns := strings.Contains(line, `"level":"WARN"`) || strings.Contains(line, `"level":"ERROR"`)
		// serveAtOnce allows these refusals, and the pod logs each of them.
		lackedTurn := strings.Contains(line, `"msg":"request failed"`) && strings.Contains(line, "did not get its turn in time")
		if warns && !lackedTurn {
			t.Errorf("the pod has logged %s", line)
		}
	}
}

// shareBreaker has a crowd on a new pod while a pod of an earlier release refreshes other grants.
func (f *fixture) shareBreaker(released *pod, hasBreaker bool) {
	mostAtOnce := f.slowTokenCalls(6, 200*time.Millisecond)
	released.AwaitLog("repair scan finished")
	p := f.pod()
	testrig.Eventually(f.t, "the first sweep is over", func() bool { return p.metric("last_sweep_timestamp_seconds") > 0 })
	theirs, ours := f.plantExpired("theirs", 4), f.plantExpired("ours", 100)
	var crowd sync.WaitGroup
	crowd.Go(func() { p.serveAtOnce(ours) })
	testrig.Eventually(f.t, "the crowd has every permit", func() bool { return mostAtOnce() >= 6 })
	released.serveAtOnce(theirs)
	crowd.Wait()

	f.wantTokenCalls(len(theirs) + len(ours))
	limit := 6
	if !hasBreaker {
		limit += len(theirs)
	}
	if mostAtOnce() > limit {
		f.t.Errorf("%d token calls were under way at once", mostAtOnce())
	}
}

func TestCrowdsOnTheAdminAPIDoNotMakeADistantRedisLookDown(t *testing.T) {
	runAlone(t)
	const adminToken, users = "theAdminTokenOfAVeryBusyJob", 300
	f := newFixture(t, unlimited, realRedis, "LOG_LEVEL=info", "PROXY_ADMIN_TOKEN="+adminToken, "PROXY_PUBLIC_URL=http://127.0.0.1")
	relay := testrig.NewRelay(t, f.redis.Addr)
	relay.Delay(50 * time.Millisecond)
	f.set("REDIS_URL=redis://" + relay.Addr)
	p := f.settledPod()
	for _, call := range []struct {
		method, suffix, body string
		status               int
	}{
		{"PUT", "", `{"access_token":"token"}`, http.StatusOK},
		{"POST", "/connect", "", http.StatusOK},
		{"DELETE", "", "", http.StatusNoContent},
	} {
		var crowd sync.WaitGroup
		for i := range users {
			crowd.Go(func() {
				url := fmt.Sprint(p.ops, "/admin/grants/user", i, call.suffix)
				f.fetch(call.method, url, call.body, "Authorization: Bearer "+adminToken).want(call.status, "")
			})
		}
		crowd.Wait()
	}
}

func TestRequestsThatWaitForARefreshAtShutdownAreToldToTryAgain(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, noSweep, "PROXY_SHUTDOWN_TIMEOUT=6s")
	f.slowTokenCalls(1, time.Second)
	p := f.settledPod()
	users := f.plantExpired("user", 60)
	var calls []func() response
	for _, user := range users {
		calls = append(calls, later(func() response { return p.me(user) }))
	}
	testrig.Eventually(t, "all have arrived", func() bool { return int(p.metric("requests_in_flight"))+f.harvest.APICalls() >= len(users) })
	p.terminate()

	refused := 0
	for i, call := range calls {
		answer := call()
		if answer.status == http.StatusOK {
			answer.is(users[i])
			continue
		}
		refused++
		if answer.wantError(http.StatusServiceUnavailable, "overloaded").header.Get("Retry-After") == "" {
			t.Error("there is no Retry-After")
		}
	}
	if _, lost := f.tally(users); refused == 0 || lost > 0 {
		t.Errorf("%d requests were refused, and %d grants lost", refused, lost)
	}
	p.wantExit(0)
}
