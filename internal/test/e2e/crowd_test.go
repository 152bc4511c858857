package e2e

import (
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

// slowTokenCalls makes each token call take delay. It returns what tells the most calls that there have been at once.
func (f *fixture) slowTokenCalls(delay time.Duration) (mostAtOnce func() int) {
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
		add(1)
		time.Sleep(delay)
		add(-1)
		next.ServeHTTP(w, r)
	})
	return func() int { return add(0) }
}

func TestACrowdOfExpiredGrantsIsServedFromADistantRedis(t *testing.T) {
	startEarly(t)
	f := newFixture(t, unlimited, realRedis, "LOG_LEVEL=info")
	relay := testrig.NewRelay(t, f.redis.Addr)
	relay.Delay(40 * time.Millisecond)
	f.set("REDIS_URL=redis://" + relay.Addr)
	p := f.settledPod()
	users := f.plantExpired("user", 250)
	p.serveAtOnce(users)

	f.wantTokenCalls(len(users))
	f.awaitRefreshed(users)
	if output := p.Output.String(); strings.Contains(output, `"level":"WARN"`) || strings.Contains(output, `"level":"ERROR"`) {
		t.Error("the pod has logged a warning")
	}
}

// shareBreaker has a crowd on a new pod while a pod of an earlier release refreshes other grants.
func (f *fixture) shareBreaker(released *pod, hasBreaker bool) {
	mostAtOnce := f.slowTokenCalls(200 * time.Millisecond)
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
