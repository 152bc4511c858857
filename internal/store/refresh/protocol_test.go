package refresh_test

import (
	"context"
	"errors"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/internal/test/testrig"
)

func TestARefreshTakesItsStepsInOrder(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		p := r.newPod()
		var mu sync.Mutex
		var steps []string
		record := func(step string) {
			mu.Lock()
			defer mu.Unlock()
			steps = append(steps, step)
		}
		p.conn.setHook(func(method string) fault {
			if method == "SwapSharedState" {
				// The report to the breaker runs beside the save. It comes first only if the save waits for it.
				time.Sleep(time.Millisecond)
			}
			if slices.Contains([]string{"AcquireLease", "SwapSharedState", "Swap", "ReleaseLease"}, method) {
				record(method)
			}
			return noFault
		})
		r.duringCall(func() {
			record("Exchange")
			stored := r.stored("alice")
			if !stored.Leased || stored.History.SentAt.IsZero() || len(r.breaker().Calls) != 1 {
				t.Errorf("sent with lease %v, SentAt %v and calls %v", stored.Leased, stored.History.SentAt, r.breaker().Calls)
			}
		})

		p.wantAccess("alice", onExpiry, "alice-access-2")
		r.wantStored("alice", "alice-refresh-2")
		r.wantNothingLeft("alice")
		want := []string{"AcquireLease", "SwapSharedState", "Swap", "Exchange", "Swap", "SwapSharedState", "ReleaseLease"}
		if !slices.Equal(steps, want) {
			t.Errorf("the steps are %v, want %v", steps, want)
		}
	})
}

func TestManyCallersOnManyPodsSendTheTokenOnce(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.put("alice", expired)
		r.respondAfter(time.Second)
		var callers sync.WaitGroup
		for range 3 {
			p := r.newPod()
			for range 5 {
				callers.Go(func() { p.wantAccess("alice", onExpiry, "alice-access-2") })
			}
		}
		callers.Wait()
		r.wantSent("alice-refresh-1")
		r.wantNothingLeft("alice")
	})
}

func TestTheLeaseOutlastsASlowCall(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		r.respondAfter(38 * time.Second)
		r.newPod().Start("alice")
		synctest.Wait()

		record, err := r.newPod().Await(t.Context(), "alice", onExpiry, time.Minute)
		if err != nil || record.Access.Reveal() != "alice-access-2" {
			t.Errorf("the second pod gets %v, %v", record, err)
		}
		r.wantSent("alice-refresh-1")
	})
}

func TestTheGoalDecidesWhetherATokenIsSent(t *testing.T) {
	needsReauth := func(record *grant.Record) { record.NeedsReauthAt = time.Now() }
	coolingDown := func(record *grant.Record) {
		record.Failures = 1
		record.RetryAt = time.Now().Add(time.Minute)
	}
	forced := func(ago time.Duration) func(*grant.Record) {
		return func(record *grant.Record) { record.ForcedAt = time.Now().Add(-ago) }
	}
	outcomeUnknown := func(record *grant.Record) { record.OutcomeUnknown = true }
	for _, c := range []struct {
		name  string
		left  time.Duration
		state func(*grant.Record)
		goal  refresh.Goal
		sends bool
	}{
		{"sweep, not due", fresh, nil, bySweep, false},
		{"sweep, due", due, nil, bySweep, true},
		{"sweep, cooling down", due, coolingDown, bySweep, false},
		{"request, due but usable", due, nil, onExpiry, false},
		{"request, expired", expired, nil, onExpiry, true},
		{"request, cooling down", expired, coolingDown, onExpiry, false},
		{"request, needs reauthorization", expired, needsReauth, onExpiry, false},
		{"401", fresh, nil, on401, true},
		{"401 to an older token", fresh, nil, refresh.Goal{Trigger: refresh.Unauthorized}, false},
		{"401, forced 29 s ago", fresh, forced(29 * time.Second), on401, false},
		{"401, forced 30 s ago", fresh, forced(30 * time.Second), on401, true},
		{"401, cooling down", fresh, coolingDown, on401, false},
		{"401, needs reauthorization", fresh, needsReauth, on401, false},
		{"operator, cooling down", fresh, coolingDown, byOperator, true},
		{"operator, needs reauthorization", fresh, needsReauth, byOperator, true},
		{"recheck, needs reauthorization", fresh, needsReauth, refresh.Goal{Trigger: refresh.Recheck}, true},
		{"recheck, recovered", due, nil, refresh.Goal{Trigger: refresh.Recheck}, false},
		{"sweep, after an unknown outcome", due, outcomeUnknown, bySweep, true},
		{"probe, outcome known", due, nil, refresh.Goal{Trigger: refresh.Probe}, false},
	} {
		runCase(t, c.name, func(_ *testing.T, r *rig) {
			r.put("alice", c.left)
			if c.state != nil {
				r.edit("alice", c.state)
			}
			if c.sends {
				r.newPod().wantAccess("alice", c.goal, "alice-access-2")
				r.wantSent("alice-refresh-1")
			} else {
				r.newPod().wantAccess("alice", c.goal, "alice-access-1")
				r.wantSent()
			}
		})
	}
}

func TestRepeated401sForceOneRefreshIn30SecondsOverAllPods(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.put("alice", fresh)
		second := r.newPod().wantAccess("alice", on401, "alice-access-2")
		again := refresh.Goal{Trigger: refresh.Unauthorized, Stale: second.Access}
		time.Sleep(29 * time.Second)
		r.newPod().wantAccess("alice", again, "alice-access-2")
		time.Sleep(time.Second)
		r.newPod().wantAccess("alice", again, "alice-access-3")
	})
}

func TestARedisFailureBeforeSendingSendsNothingAndLeavesNothingBehind(t *testing.T) {
	for _, method := range []string{"Read", "AcquireLease", "ReadSharedState", "SwapSharedState", "Swap"} {
		for name, f := range map[string]fault{"request lost": requestLost, "response lost": responseLost} {
			runCase(t, method+", "+name, func(t *testing.T, r *rig) {
				r.put("alice", expired)
				p := r.newPod()
				p.conn.onNext(method, func() fault { return f })
				if _, err := p.await("alice", onExpiry); !records.Unavailable(err) {
					t.Errorf("the error is %v", err)
				}
				r.wantSent()
				r.wantNothingLeft("alice")

				p.wantAccess("alice", onExpiry, "alice-access-2")
				if r.elapsed() > 0 {
					t.Errorf("the next refresh had to wait %v", r.elapsed())
				}
			})
		}
	}
}

func TestAPodThatReadTheGrantBeforeAnotherRefreshedItSendsNothing(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.put("alice", expired)
		slow := r.newPod()
		quick := r.newPod()
		slow.conn.onNext("AcquireLease", func() fault {
			quick.wantAccess("alice", onExpiry, "alice-access-2")
			time.Sleep(time.Second)
			return noFault
		})
		slow.wantAccess("alice", onExpiry, "alice-access-2")
		r.wantSent("alice-refresh-1")
		r.wantNothingLeft("alice")
	})
}

func TestALeaseOfAPodThatDiedBeforeSendingDelaysTheRefreshUntilItExpires(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		testrig.Must(r.operator.conn.AcquireLease(t.Context(), lease.Job{User: "alice"}, "dead pod", lease.TTL))
		r.newPod().wantAccess("alice", onExpiry, "alice-access-2")
		wantAbout(t, "the wait", r.elapsed(), lease.TTL)
	})
}

// wantAbout allows for the pauses between polls.
func wantAbout(t *testing.T, what string, got, want time.Duration) {
	t.Helper()
	if got < want-refresh.PollInterval || got > want+time.Second {
		t.Errorf("%s took %v, want about %v", what, got, want)
	}
}

// leaveUnfinished has a pod send alice's token and lose Redis before it can save. It returns that pod.
func leaveUnfinished(r *rig) *pod {
	holder := r.newPod()
	r.duringCall(holder.conn.disconnect)
	holder.wantAccess("alice", byOperator, "alice-access-2")
	r.setEndpoint(issueNext)
	return holder
}

func TestATakeoverWaitsForTheLeaseAndThenForTheGrace(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		leaveUnfinished(r).finishClosing()

		// This is longer than WaitTimeout, which a takeover doubles.
		r.newPod().wantAccess("alice", onExpiry, "alice-access-2")
		wantAbout(t, "the takeover", r.elapsed(), lease.TTL+15*time.Second)
		r.wantSent("alice-refresh-1", "alice-refresh-1")
	})
}

func TestAPodThatReturnsWithinTheGracePreventsTheTakeover(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		holder := leaveUnfinished(r)
		time.AfterFunc(lease.TTL+14*time.Second, func() {
			state, _, _ := sharedstate.Read(context.Background(), r.operator.conn)
			if !slices.Contains(state.CheckUsers, "alice") {
				t.Error("the other pods have not been asked to write the grant back")
			}
			holder.conn.reconnect()
		})
		r.newPod().wantAccess("alice", onExpiry, "alice-access-2")
		r.wantSent("alice-refresh-1")
	})
}

func TestTheGraceBeginsOnlyWhenRedisTakesWrites(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		r.edit("alice", func(record *grant.Record) { record.History.SentAt = time.Now() })
		p := r.newPod()
		p.conn.setHook(func(method string) fault {
			if method == "SwapSharedState" && r.elapsed() < 10*time.Second {
				return requestLost
			}
			return noFault
		})
		p.wantAccess("alice", onExpiry, "alice-access-2")
		wantAbout(t, "the takeover", r.elapsed(), 10*time.Second+15*time.Second)
	})
}

func TestTheSweepLeavesAnUnfinishedRefreshAloneForFiveMinutes(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", due)
		leaveUnfinished(r).finishClosing()
		p := r.newPod()

		time.Sleep(5*time.Minute - time.Second)
		if _, err := p.await("alice", bySweep); err == nil {
			t.Error("the sweep did not put the refresh off")
		}
		r.wantSent("alice-refresh-1")

		time.Sleep(time.Second)
		p.wantAccess("alice", bySweep, "alice-access-2")
		wantAbout(t, "the takeover", r.elapsed(), 5*time.Minute+15*time.Second)
	})
}

func TestNoTokenIsSentWhilePodsWriteBackWhatRedisHasLost(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		p := r.newPod()
		p.pollSharedState()
		value, _, _ := r.operator.conn.ReadSharedState(t.Context())
		testrig.Must(r.operator.conn.SwapSharedState(t.Context(), value, ""))

		if _, err := p.await("alice", bySweep); !errors.Is(err, refresh.ErrStopped) {
			t.Errorf("the sweep gets %v", err)
		}
		r.wantSent()
		r.newPod().wantAccess("alice", onExpiry, "alice-access-2")
		wantAbout(t, "the request", r.elapsed(), 6*time.Second)
	})
}

// A frozenAfterSwap is a connection whose pod is frozen for a minute, just after its first write of a record.
type frozenAfterSwap struct {
	*conn
	freeze sync.Once
}

func (c *frozenAfterSwap) Swap(ctx context.Context, change records.Change) (bool, error) {
	swapped, err := c.conn.Swap(ctx, change)
	c.freeze.Do(func() {
		c.disconnect()
		time.Sleep(time.Minute)
		c.reconnect()
	})
	return swapped, err
}

func TestAPodThatWasFrozenBeforeSendingDoesNotSendAfterATakeover(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.put("alice", expired)
		frozen := r.newPod()
		frozen.records.DB = &frozenAfterSwap{conn: frozen.conn}
		frozen.Start("alice")
		time.Sleep(20 * time.Second)
		r.newPod().wantAccess("alice", onExpiry, "alice-access-2")
		time.Sleep(time.Minute)
		r.wantSent("alice-refresh-1")
		r.wantStored("alice", "alice-refresh-2")
	})
}
