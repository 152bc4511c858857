package ratelimit

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
)

// startWaiters starts n requests in order, and returns a function that waits for them and returns their errors.
func startWaiters(ctx context.Context, p *Pacer, n int) func() []error {
	errs := make([]error, n)
	var requests sync.WaitGroup
	for i := range n {
		requests.Go(func() { _, errs[i] = p.Wait(ctx, "a", false, 0) })
		time.Sleep(time.Microsecond)
	}
	return func() []error {
		requests.Wait()
		return errs
	}
}

func TestWaitersMoveUpWhenThoseAheadHangUp(t *testing.T) {
	for _, callerAhead := range []string{"web", "job"} {
		synctest.Test(t, func(t *testing.T) {
			limit := Limit{Count: 100, Period: time.Minute}
			p := alone(limit, Limit{}, time.Hour)
			p.Pause("a", false, 10*time.Second)
			began := time.Now()
			ctx, hangUp := context.WithCancel(naming.WithCaller(t.Context(), callerAhead))
			ahead := startWaiters(ctx, p, 300)
			behind := startWaiters(naming.WithCaller(t.Context(), "web"), p, limit.burst())
			hangUp()
			ahead()
			behind()
			if took := time.Since(began); took != 10*time.Second {
				t.Errorf("behind %s, the last was sent after %v", callerAhead, took)
			}
		})
	}
}

func TestRequestsOfOneInstantWaitInTheOrderOfTheirTurns(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := alone(Limit{Count: 1, Period: time.Minute}, Limit{}, time.Hour)
		p.Pause("a", false, time.Second)
		set := p.account("a").calls
		requests := []*request{p.request(), p.request(), p.request()}
		// Their goroutines can overtake each other before each of these two steps.
		for _, i := range []int{1, 0, 2} {
			testrig.Must(p.enqueue(requests[i], time.Hour))
		}
		for _, i := range []int{2, 0, 1} {
			set.startWaiting(requests[i])
		}
		for position, w := range set.waiters.byCaller["web"] {
			if turn := slices.Index(set.own.queue, w.request); turn != position {
				t.Errorf("waiter %d has turn %d", position, turn)
			}
		}
	})
}

func TestWaitersThatAPauseMakesLateAreRefusedSoon(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limit := Limit{Count: 1, Period: 10 * time.Second}
		p := alone(limit, Limit{}, time.Minute)
		startWaiters(t.Context(), p, 5)
		last := startWaiters(t.Context(), p, 1)
		p.Pause("a", false, 20*time.Second)
		pausedAt := time.Now()
		err := last()[0]
		turn := time.Since(pausedAt) + retryAfter(err)
		if time.Since(pausedAt) > pollInterval || turn != 20*time.Second+4*limit.slotDuration() {
			t.Errorf("got %v after %v, with its turn after %v", err, time.Since(pausedAt), turn)
		}
		time.Sleep(time.Minute)
	})
}

func TestFullQueueSaysWhenTheTurnWouldHaveCome(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := alone(Limit{Count: 1000, Period: time.Minute}, Limit{}, time.Minute)
		p.Pause("a", false, 30*time.Second)
		waiting := startWaiters(t.Context(), p, maxWaiting)
		_, err := p.Wait(t.Context(), "a", false, 0)
		refusal := problem.From(err, &problem.Error{})
		if refusal.Code != problem.Overloaded || refusal.RetryAfter.Round(time.Second) != 30*time.Second {
			t.Errorf("got %v, with %v", err, refusal.RetryAfter)
		}
		waiting()
	})
}

func TestRefusalHoldsOnlyForLaterRequestsOfItsCallerAndOnlyBriefly(t *testing.T) {
	now := time.Now()
	var rs refusals
	rs.add(newRequest(nil, "job", now), time.Minute, now)
	for name, c := range map[string]struct {
		request *request
		after   time.Duration
		want    time.Duration
	}{
		"a later request":    {request: newRequest(nil, "job", now.Add(1)), after: refusalTTL, want: time.Minute - refusalTTL},
		"an earlier request": {request: newRequest(nil, "job", now.Add(-1))},
		"another caller":     {request: newRequest(nil, "web", now)},
		"after its time":     {request: newRequest(nil, "job", now), after: refusalTTL + 1},
	} {
		if got := rs.leastWait(c.request, now.Add(c.after)); got != c.want {
			t.Errorf("%s: the least wait is %v, want %v", name, got, c.want)
		}
	}
}

func TestWaitersGetTheirPlacesBackWhenRedisLosesThem(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for real time to pass")
	}
	const waiting = 20
	r := testrig.AnyRedis(t)
	p := newPacer(r.Client, Limit{Count: 1, Period: time.Hour}, Limit{}, 1000*time.Hour)
	testrig.Must(p.Wait(t.Context(), "a", false, 0))
	ctx, hangUp := context.WithCancel(t.Context())
	results := startWaiters(ctx, p, waiting)
	queued := func() int64 { return r.Client.ZCard(t.Context(), "rate:{a}:all:queue").Val() }
	testrig.Eventually(t, "they all queue", func() bool { return queued() == waiting })
	r.Do("FLUSHALL")
	testrig.Eventually(t, "they all queue again", func() bool { return queued() == waiting })
	hangUp()
	results()
	if left := queued(); left != 0 {
		t.Errorf("%d places are still held", left)
	}
}

// overlap is a go-redis hook that notes whether two pipelines or scripts were ever under way at once.
type overlap struct {
	underWay atomic.Int64
	seen     atomic.Bool
}

func (o *overlap) watch(first redis.Cmder, call func() error) error {
	if first.Name() != "evalsha" {
		return call()
	}
	underWay := o.underWay.Add(1)
	defer o.underWay.Add(-1)
	if underWay > 1 {
		o.seen.Store(true)
	}
	time.Sleep(5 * time.Millisecond)
	return call()
}

func (o *overlap) DialHook(next redis.DialHook) redis.DialHook { return next }

func (o *overlap) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		return o.watch(cmd, func() error { return next(ctx, cmd) })
	}
}

func (o *overlap) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		return o.watch(cmds[0], func() error { return next(ctx, cmds) })
	}
}

func TestManyAccountsShareOneCallAtATimeAndEachGetsItsOwnSlots(t *testing.T) {
	const accounts = 20
	client := testrig.AnyRedis(t).NewClient()
	var calls overlap
	client.AddHook(&calls)
	p := newPacer(client, Limit{Count: 2, Period: time.Hour}, Limit{}, 0)
	var served [accounts]atomic.Int64
	var requests sync.WaitGroup
	for i := range 3 * accounts {
		requests.Go(func() {
			_, err := p.Wait(t.Context(), fmt.Sprint(i%accounts), false, 0)
			if err == nil {
				served[i%accounts].Add(1)
			}
		})
	}
	requests.Wait()
	for account := range served {
		if got := served[account].Load(); got != 2 {
			t.Errorf("account %d got %d slots", account, got)
		}
	}
	if calls.seen.Load() || p.shared.outage.Load() != nil {
		t.Errorf("calls overlapped: %v; the outage is %v", calls.seen.Load(), p.shared.outage.Load())
	}
}

func TestScriptKeepsTheQueueInStepThroughABatch(t *testing.T) {
	p := newPacer(testrig.AnyRedis(t).Client, Limit{Count: 1, Period: time.Hour}, Limit{}, 0)
	testrig.Must(p.tryAcquire(p.requestOf("job", false), 0))
	var batch []attempt
	for i := range 4 {
		r := p.request()
		r.arrived = r.arrived.Add(time.Duration(i-4) * time.Second)
		batch = append(batch, attempt{request: r, timeout: 24 * time.Hour})
	}
	batch = append(batch, attempt{request: batch[1].request, timeout: leaveQueue}, batch[0], batch[2], batch[3])
	waits := testrig.Must(p.shared.sendAttempts(t.Context(), batch))
	var hours []int
	for _, wait := range waits {
		hours = append(hours, int(wait.Round(time.Hour).Hours()))
	}
	if got := fmt.Sprint(hours); got != "[1 2 3 4 2 1 2 3]" {
		t.Errorf("the waits are %s hours", got)
	}
}
