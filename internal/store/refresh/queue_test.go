package refresh_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
)

// putMany stores n grants, and returns their users.
func (r *rig) putMany(prefix string, n int, left time.Duration) (users []string) {
	for i := range n {
		users = append(users, fmt.Sprint(prefix, i))
		r.put(users[i], left)
	}
	return users
}

// askForAll makes a request for each user in the background, and returns what waits for them all.
func (p *pod) askForAll(users []string) (wait func()) {
	var crowd sync.WaitGroup
	for _, user := range users {
		crowd.Go(func() { _, _ = p.await(user, onExpiry) })
	}
	synctest.Wait()
	return crowd.Wait
}

func TestRedisLoadDoesNotGrowWithTheNumberOfWaiters(t *testing.T) {
	calls := map[int]int64{}
	for _, waiters := range []int{100, 1000} {
		run(t, func(_ *testing.T, r *rig) {
			r.respondAfter(time.Second)
			p := r.newPod()
			wait := p.askForAll(r.putMany("user", waiters, expired))
			var counted atomic.Int64
			p.conn.setHook(func(string) fault {
				counted.Add(1)
				return noFault
			})
			time.Sleep(10 * time.Second)
			calls[waiters] = counted.Load()
			wait()
		})
	}
	if calls[1000] > calls[100]*5/4 {
		t.Errorf("the calls to Redis, by the number of waiters: %v", calls)
	}
}

func TestARequestThatGetsNoTurnIsServedAfterRetryAfter(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.respondAfter(500 * time.Millisecond)
		p := r.newPod()
		var refusals atomic.Int64
		var crowd sync.WaitGroup
		for _, user := range r.putMany("user", 1000, expired) {
			crowd.Go(func() {
				_, err := p.await(user, onExpiry)
				if errors.Is(err, refresh.ErrBusy) {
					refusals.Add(1)
					time.Sleep(problem.From(err, nil).RetryAfter)
				}
				p.wantAccess(user, onExpiry, user+"-access-2")
			})
		}
		crowd.Wait()
		// Six calls at a time take 83 seconds at best.
		if refusals.Load() < 700 || r.elapsed() > 92*time.Second || r.breaker().UnknownOutcomes > 0 {
			t.Errorf("%d refusals in %v, and the breaker is %+v", refusals.Load(), r.elapsed(), r.breaker())
		}
	})
}

func TestACrowdOnOnePodLeavesPermitsForAnother(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.respondAfter(500 * time.Millisecond)
		others := r.putMany("other", 3, expired)
		wait := r.newPod().askForAll(r.putMany("user", 1000, expired))
		p := r.newPod()
		for _, user := range others {
			p.wantAccess(user, onExpiry, user+"-access-2")
		}
		if r.elapsed() >= 15*time.Second {
			t.Errorf("the other pod's requests waited for the crowd to go: %v", r.elapsed())
		}
		wait()
	})
}

func TestARequestOvertakesQueuedBackgroundRefreshesEvenItsOwn(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.respondAfter(time.Second)
		p := r.newPod()
		r.put("alice", due)
		for _, user := range append(r.putMany("user", 20, due), "alice") {
			p.Start(user)
			synctest.Wait()
		}
		p.wantAccess("alice", on401, "alice-access-2")
		wantAbout(t, "the request", r.elapsed(), time.Second)
	})
}

func TestRefreshesAheadOfTimeDoNotPileUpBeforeTheSweep(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.respondAfter(500 * time.Millisecond)
		p := r.newPod()
		r.put("alice", due)
		for _, user := range r.putMany("user", 1000, due) {
			p.Start(user)
		}
		synctest.Wait()
		p.wantAccess("alice", bySweep, "alice-access-2")
	})
}

func TestTasksThatWaitForAnotherPodKeepNoTurn(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		unfinished := r.putMany("user", 50, expired)
		for _, user := range unfinished {
			r.edit(user, func(record *grant.Record) { record.History.SentAt = time.Now() })
		}
		r.put("alice", expired)
		p := r.newPod()
		wait := p.askForAll(unfinished)
		p.wantAccess("alice", onExpiry, "alice-access-2")
		wantAbout(t, "the request", r.elapsed(), 0)
		wait()
	})
}

// A priorityCache notes whether new tokens are saved with priority.
type priorityCache struct {
	refresh.Cache
	hadPriority bool
}

func (c *priorityCache) Save(ctx context.Context, user string, record *grant.Record) (*records.Stored, error) {
	c.hadPriority = redisconn.HasPriority(ctx)
	return c.Cache.Save(ctx, user, record)
}

func TestASaveHasPriorityAndDoesNotWaitForTheReport(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		saves := &priorityCache{}
		p := r.newPod(func(cfg *refresh.Config) {
			saves.Cache = cfg.Cache
			cfg.Cache = saves
		})
		r.duringCall(func() {
			p.conn.onNext("ReadSharedState", func() fault {
				time.Sleep(time.Second)
				r.wantStored("alice", "alice-refresh-2")
				return noFault
			})
		})
		p.wantAccess("alice", onExpiry, "alice-access-2")
		if !saves.hadPriority {
			t.Error("the save had no priority")
		}
	})
}
