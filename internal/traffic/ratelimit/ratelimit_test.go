package ratelimit

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

func newPacer(client redis.UniversalClient, all, reports Limit, maxWait time.Duration) *Pacer {
	return New(Config{Redis: client, All: all, Reports: reports, MaxWait: maxWait, Metrics: metrics.New(""), Log: slog.New(slog.DiscardHandler)})
}

// alone returns a Pacer in an outage that never ends.
func alone(all, reports Limit, maxWait time.Duration) *Pacer {
	p, o := newPacer(nil, all, reports, maxWait), &outage{}
	o.probing.Store(true)
	p.shared.outage.Store(o)
	return p
}

func (p *Pacer) request() *request { return p.requestOf("web", false) }

func (p *Pacer) requestOf(caller string, report bool) *request {
	return newRequest(p.account("a").windowsFor(report), caller, time.Now())
}

func retryAfter(err error) time.Duration {
	if refusal, ok := errors.AsType[*problem.Error](err); ok && refusal.Code == problem.RateLimited {
		return refusal.RetryAfter
	}
	return 0
}

// The periods are so long that the time a test takes is lost in rounding.
var hourly, daily = Limit{3, time.Hour}, Limit{2, 10 * time.Hour}

func TestPodsShareOneWindowAndOneQueue(t *testing.T) {
	r := testrig.AnyRedis(t)
	pods := []*Pacer{newPacer(r.Client, hourly, daily, 0), newPacer(r.Client, hourly, daily, 0)}
	var requests []*request
	ask := func(i int, timeout time.Duration) time.Duration {
		wait, err := pods[i%2].tryAcquire(requests[i], timeout)
		return (wait - retryAfter(err)).Round(time.Hour)
	}
	var waits []time.Duration
	for i := range 10 {
		requests = append(requests, pods[i%2].request())
		waits = append(waits, ask(i, 150*time.Minute))
	}
	if got := fmt.Sprint(waits); got != "[0s 0s 0s 1h0m0s 1h0m0s 1h0m0s 2h0m0s 2h0m0s 2h0m0s -3h0m0s]" {
		t.Errorf("the waits are %s", got)
	}
	ask(4, leaveQueue)
	if ask(6, 24*time.Hour) != time.Hour || ask(7, 24*time.Hour) != 2*time.Hour {
		t.Error("exactly the next in line should have moved up")
	}
	// As go-redis does after a broken connection.
	if ask(0, 0) != 0 || r.Client.ZCard(t.Context(), "rate:{a}:all:slots").Val() != 3 {
		t.Error("a request that asked twice did not get exactly one slot")
	}
	for _, key := range r.Client.Keys(t.Context(), "*").Val() {
		if r.Client.PTTL(t.Context(), key).Val() <= 0 {
			t.Errorf("%s never expires", key)
		}
	}
}

func TestPlaceOfADeadPodIsGivenUp(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for real time to pass")
	}
	r := testrig.AnyRedis(t)
	p := newPacer(r.Client, Limit{1, time.Hour}, Limit{}, 0)
	live := p.request()
	for _, other := range []*request{p.request(), p.request()} {
		other.arrived = live.arrived.Add(-time.Second)
		testrig.Must(p.tryAcquire(other, 24*time.Hour))
	}
	turnIn := func() time.Duration { return testrig.Must(p.tryAcquire(live, 24*time.Hour)).Round(time.Hour) }
	if got := turnIn(); got != 2*time.Hour {
		t.Fatalf("the wait is %v", got)
	}
	testrig.Eventually(t, "the silent request is dropped", func() bool { return turnIn() == time.Hour })
}

func TestLocalWindowFollowsTheSameRulesAsTheSharedOne(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	r := testrig.AnyRedis(t)
	for seed := range uint64(120) {
		r.Do("FLUSHALL")
		dice := rand.New(rand.NewPCG(seed, 0))
		all, reports, callers := Limit{3 + 4*dice.IntN(3), time.Hour}, Limit{2 + 3*dice.IntN(2), 10 * time.Hour}, 1+dice.IntN(3)
		pacers := []*Pacer{newPacer(r.Client, all, reports, 0), alone(all, reports, 0)}
		// Each entry is the same request at each of the two.
		var waiting [][2]*request
		for step := range 25 {
			report, timeout := dice.IntN(3) == 0, time.Duration(dice.IntN(30))*time.Hour+time.Minute
			if dice.IntN(12) == 0 {
				pacers[0].Pause("a", report, timeout+20*time.Minute)
				pacers[1].Pause("a", report, timeout+20*time.Minute)
				continue
			}
			name := fmt.Sprint("caller", dice.IntN(callers))
			requests := [2]*request{pacers[0].requestOf(name, report), pacers[1].requestOf(name, report)}
			for _, request := range requests {
				// Far enough apart that no delay on the way to Redis changes their order.
				request.arrived = request.arrived.Add(time.Duration(step-25) * time.Minute)
			}
			if i := dice.IntN(2*len(waiting) + 1); i < len(waiting) {
				requests = waiting[i]
				waiting = slices.Delete(waiting, i, i+1)
				timeout = []time.Duration{timeout, leaveQueue}[dice.IntN(2)]
			}
			// The first pod forgets what it has seen, so that its result is Redis's alone.
			for _, w := range pacers[0].account("a").reports.windows {
				w.freeAt, w.pausedUntil = nil, 0
			}
			shared, sharedErr := pacers[0].tryAcquire(requests[0], timeout)
			local, localErr := pacers[1].tryAcquire(requests[1], timeout)
			if (shared-local).Abs() > time.Minute || (retryAfter(sharedErr)-retryAfter(localErr)).Abs() > time.Minute {
				t.Fatalf("seed %d, step %d: Redis says %v %v, the pod says %v %v", seed, step, shared, retryAfter(sharedErr), local, retryAfter(localErr))
			}
			if shared > 0 {
				waiting = append(waiting, requests)
			}
		}
		if pacers[0].shared.outage.Load() != nil {
			t.Fatal("the script failed")
		}
	}
}

func TestWhatAPodDidAloneStillCountsWhenRedisIsBack(t *testing.T) {
	p := alone(Limit{1, time.Hour}, daily, time.Minute)
	p.shared.redis = testrig.AnyRedis(t).Client
	testrig.Must(p.Wait(t.Context(), "used", false, 0))
	p.Pause("paused", false, 2*time.Hour)
	p.Pause("paused", true, time.Second)
	p.shared.outage.Store(nil)
	for name, want := range map[string]time.Duration{"used": time.Hour, "paused": 2 * time.Hour} {
		if waited, err := p.Wait(t.Context(), name, true, 0); waited != 0 || retryAfter(err).Round(time.Hour) != want {
			t.Errorf("%s: got %v after %v", name, retryAfter(err), waited)
		}
	}
}

func TestRequestsGoInOrderOfArrivalAndNeverOverTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		limit := Limit{5, 10 * time.Second}
		p := alone(limit, Limit{}, time.Minute)
		sent := make([]time.Time, 28)
		var callers sync.WaitGroup
		for i := range sent {
			callers.Go(func() {
				testrig.Must(p.Wait(t.Context(), "a", false, 0))
				sent[i] = time.Now()
			})
			time.Sleep(time.Duration(i+1) * time.Millisecond)
		}
		callers.Wait()
		if !slices.IsSortedFunc(sent, time.Time.Compare) {
			t.Errorf("out of order: %v", sent)
		}
		for i := limit.Count; i < len(sent); i++ {
			if gap := sent[i].Sub(sent[i-limit.Count]); gap != limit.slotDuration() {
				t.Errorf("request %d took its slot %v after the one before", i, gap)
			}
		}
	})
}

func TestRefusalIsAtOnceAndItsRetryAfterIsTrue(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := alone(Limit{1, time.Minute}, Limit{}, 20*time.Second)
		testrig.Must(p.Wait(t.Context(), "a", false, 0))
		began := time.Now()
		_, err := p.Wait(t.Context(), "a", false, 0)
		if retryAfter(err) == 0 || time.Since(began) != 0 {
			t.Fatalf("got %v after %v", err, time.Since(began))
		}
		time.Sleep(retryAfter(err) - time.Second)
		if _, err := p.Wait(t.Context(), "a", false, 19500*time.Millisecond); retryAfter(err) != time.Second {
			t.Errorf("a request that has used up its wait got %v", err)
		}
		time.Sleep(time.Second)
		if waited, err := p.Wait(t.Context(), "a", false, time.Hour); waited != 0 || err != nil {
			t.Errorf("after Retry-After: %v, %v", waited, err)
		}
	})
}

func TestPauseHoldsOnlyWhatItIsFor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := alone(Limit{9, time.Second}, Limit{9, time.Second}, time.Minute)
		wantWait := func(name string, report bool, want time.Duration) {
			t.Helper()
			if got := testrig.Must(p.Wait(t.Context(), name, report, 0)); got != want {
				t.Errorf("waited %v, want %v", got, want)
			}
		}
		p.Pause("a", true, 30*time.Second)
		p.Pause("a", true, time.Second)
		wantWait("a", false, 0)
		wantWait("b", true, 0)
		wantWait("a", true, 30*time.Second)
		p.Pause("a", false, 5*time.Second)
		wantWait("b", false, 0)
		wantWait("a", true, 5*time.Second)
		if alone(Limit{}, daily, 0).Pause("a", false, time.Second) {
			t.Error("a limit that is off was paused")
		}
	})
}

func TestOneAccountsQueueIsBoundedAndEmptiesWhenCallersHangUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		p := alone(Limit{1000, time.Minute}, Limit{}, time.Minute)
		p.Pause("a", false, time.Second)
		ctx, hangUp := context.WithCancel(t.Context())
		for range maxWaiting {
			go func() {
				if _, err := p.Wait(ctx, "a", false, 0); !errors.Is(err, context.Canceled) {
					t.Errorf("got %v", err)
				}
			}()
		}
		synctest.Wait()
		if _, err := p.Wait(t.Context(), "a", false, 0); !problem.Is(err, problem.Overloaded) {
			t.Errorf("got %v", err)
		}
		other, giveUp := context.WithTimeout(naming.WithCaller(t.Context(), "web"), time.Millisecond)
		defer giveUp()
		if _, err := p.Wait(other, "a", false, 0); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("another caller got %v", err)
		}
		hangUp()
		synctest.Wait()
		if w := p.account("a").calls.own; len(w.queue)+len(w.freeAt) > 0 {
			t.Errorf("%d still queue, and %d took a slot", len(w.queue), len(w.freeAt))
		}
	})
}
