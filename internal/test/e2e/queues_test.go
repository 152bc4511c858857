package e2e

import (
	"context"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// queueLength is nearly as many requests as a pod admits.
const queueLength = 1000

// podWithDistantRedis returns a pod whose Redis is roundTrip away. It has alice's grant, which reaches the accounts from 1 on.
func (f *fixture) podWithDistantRedis(roundTrip time.Duration, accounts int) *pod {
	var reached []fake.Account
	for id := range int64(accounts) {
		reached = append(reached, fake.Account{ID: id + 1, Product: "harvest"})
	}
	link := testrig.NewRelay(f.t, f.redis.Addr)
	f.set("REDIS_URL=redis://"+link.Addr, noSweep, "PROXY_CACHE_TTL=1h")
	f.put("alice", f.harvest.Authorize("alice", reached...))
	p := f.pod()
	p.AwaitLog("repair scan finished")
	link.Delay(roundTrip)
	return p
}

// askAs makes a call to an account that is merged with no other.
func (p *pod) askAs(ctx context.Context, caller, account int) response {
	url := fmt.Sprint(p.url, "/u/alice/v2/users/me?account_id=", account, "&n=", p.f.asked.Add(1))
	return p.f.fetchWith(ctx, p.f.client, "GET", url, "", fmt.Sprint("X-Harvest-Caller: caller", caller))
}

func (p *pod) wantNoRedisFailure() {
	p.f.t.Helper()
	if failures := p.metric("store_errors_total"); failures > 0 {
		p.f.t.Errorf("%v calls to a healthy Redis failed", failures)
	}
}

// redisCommands counts the commands that Redis has run, those of scripts included.
func (f *fixture) redisCommands() int {
	return testrig.Must(strconv.Atoi(f.redis.Info("stats", "total_commands_processed")))
}

func TestRequestsThatWaitForSlotsCostRedisNothingEach(t *testing.T) {
	runAlone(t)
	const accounts, callers = 2, 4
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_RATE_LIMIT=1/1h", "PROXY_MAX_WAIT=1000h")
	p := f.podWithDistantRedis(5*time.Millisecond, accounts)
	queued := func() int {
		first := f.redis.Client.ZCard(t.Context(), "harvest:rate:{account:1}:all:queue").Val()
		second := f.redis.Client.ZCard(t.Context(), "harvest:rate:{account:2}:all:queue").Val()
		return int(first + second)
	}
	for account := range accounts {
		p.askAs(t.Context(), 0, account+1).is("alice")
	}
	// They come a few at a time, since this is about what they cost while they wait, and not about how fast a pod takes them in.
	const step = 20
	for sent := 0; sent < queueLength; sent += step {
		for i := range step {
			go p.askAs(t.Context(), (sent+i)/accounts%callers, i%accounts+1)
		}
		testrig.Eventually(t, "the requests queue", func() bool { return queued() == sent+step })
	}

	// The first requests learn once of those that have come since. The watch is longer than a place lasts without renewal.
	testrig.Eventually(t, "Redis runs fewer commands in five seconds than there are requests", func() bool {
		before := f.redisCommands()
		time.Sleep(5 * time.Second)
		return f.redisCommands()-before < queueLength
	})
	// The client that comes next is told of them all.
	got := f.pod("PROXY_MAX_WAIT=1s").askAs(t.Context(), 0, 1).wantError(429, "rate_limited")
	seconds, _ := strconv.Atoi(got.header.Get("Retry-After"))
	if hours := seconds / 3600; hours < queueLength/accounts {
		t.Errorf("Retry-After is %d hours", hours)
	}
	p.wantNoRedisFailure()
}

func TestRequestsForManyAccountsAreNotTakenForARedisOutage(t *testing.T) {
	runAlone(t)
	// With a call for each account, the pod's eight connections would need more than twice a call's timeout for these.
	// Many more would only measure the machine, since Redis must run a script for each within that timeout.
	const accounts = 200
	options := fake.Options{Limit: fake.Limit{Count: 1, Period: time.Second}}
	f := newFixture(t, options, realRedis, "PROXY_RATE_LIMIT=1/4s", "PROXY_REUSE=/v2=1m")
	p := f.podWithDistantRedis(50*time.Millisecond, accounts+1)
	// This loads the scripts, which takes round trips of its own.
	p.askAs(t.Context(), 0, accounts+1).is("alice")
	var requests sync.WaitGroup
	for i := range 2 * accounts {
		requests.Go(func() { p.askAs(t.Context(), 0, i%accounts+1).is("alice") })
	}
	requests.Wait()
	p.wantNoRedisFailure()
	f.wantNoThrottling()
}

func TestThrottlingOfManyCallsIsNotTakenForARedisOutage(t *testing.T) {
	runAlone(t)
	const calls = 300
	f := newFixture(t, unlimited, realRedis)
	p := f.podWithDistantRedis(50*time.Millisecond, calls)
	// This loads the script for slots, which takes round trips of its own.
	p.askAs(t.Context(), 0, 1).is("alice")
	var arrived atomic.Int64
	allArrived := make(chan struct{})
	f.harvest.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
		count := arrived.Add(1)
		if count == calls {
			close(allArrived)
		}
		select {
		case <-allArrived:
		case <-r.Context().Done():
		}
		w.Header().Set("Retry-After", "600")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	var requests sync.WaitGroup
	for i := range calls {
		requests.Go(func() { p.askAs(t.Context(), 0, i+1).want(429, "") })
	}
	requests.Wait()
	p.wantNoRedisFailure()
	if paused := len(f.redis.Client.Keys(t.Context(), "*:pause").Val()); paused != calls {
		t.Errorf("other pods know of %d pauses, want %d", paused, calls)
	}
}

func TestMergedReadsAreRefusedTogether(t *testing.T) {
	runAlone(t)
	const reads = 200
	f := newFixture(t, fake.Options{}, realRedis, "PROXY_RATE_LIMIT=1/1h")
	p := f.podWithDistantRedis(50*time.Millisecond, 1)
	const target = "/u/alice/v2/users/me?account_id=1"
	p.get(target).is("alice")
	f.redis.Do("CONFIG", "RESETSTAT")
	burst([]*pod{p}, reads, func(p *pod) {
		got := p.get(target).wantError(429, "rate_limited")
		if seconds, _ := strconv.Atoi(got.header.Get("Retry-After")); seconds < 3600 {
			t.Errorf("Retry-After is %d", seconds)
		}
	})
	if trips := testrig.Must(strconv.Atoi(f.redis.Info("stats", "total_reads_processed"))); trips > reads/4 {
		t.Errorf("%d refusals took %d round trips to Redis", reads, trips)
	}
}
