package refresh_test

import (
	"context"
	"errors"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
)

func TestARefreshGoesOnWhenItsCallerStopsWaiting(t *testing.T) {
	for _, c := range []struct {
		name        string
		hangUpAfter time.Duration
		want        error
		wantAfter   time.Duration
	}{
		{"hang-up", time.Second, context.DeadlineExceeded, time.Second},
		{"timeout", time.Hour, refresh.ErrStillRefreshing, 20 * time.Second},
	} {
		runCase(t, c.name, func(t *testing.T, r *rig) {
			r.put("alice", expired)
			r.respondAfter(30 * time.Second)
			ctx, cancel := context.WithTimeout(t.Context(), c.hangUpAfter)
			defer cancel()
			_, err := r.newPod().Await(ctx, "alice", onExpiry, refresh.WaitTimeout)
			if !errors.Is(err, c.want) || r.elapsed() != c.wantAfter {
				t.Errorf("after %v the caller gets %v", r.elapsed(), err)
			}
			time.Sleep(30 * time.Second)
			r.wantStored("alice", "alice-refresh-2")
		})
	}
}

func TestACallerWhoseGoalTheRunningTaskDoesNotMeetGetsAnother(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.put("alice", fresh)
		p := r.newPod()
		p.conn.onNext("Read", func() fault {
			time.Sleep(time.Second)
			return noFault
		})
		p.Start("alice")
		synctest.Wait()
		p.wantAccess("alice", on401, "alice-access-2")
	})
}

func TestAPodWithoutAClientWaitsForOtherPodsButSendsNothing(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		p := r.newPod(func(cfg *refresh.Config) { cfg.Exchange = nil })
		record := p.wantAccess("alice", onExpiry, "alice-access-1")
		if err := p.ExplainNoToken(record, time.Now()); !errors.Is(err, refresh.ErrNoClient) {
			t.Errorf("the caller is told %v", err)
		}

		r.respondAfter(time.Second)
		r.newPod().Start("alice")
		synctest.Wait()
		p.wantAccess("alice", onExpiry, "alice-access-2")
	})
}

func TestAPodThatIsExitingSendsNoToken(t *testing.T) {
	for name, exit := range map[string]func(*pod){
		"closing":  func(p *pod) { p.beginClosing() },
		"draining": func(p *pod) { p.Drain() },
		"draining while the breaker admits the call": func(p *pod) {
			p.conn.onNext("SwapSharedState", func() fault {
				p.Drain()
				return noFault
			})
		},
		"draining while SentAt is stored": func(p *pod) {
			p.conn.onNext("Swap", func() fault {
				p.Drain()
				return noFault
			})
		},
	} {
		runCase(t, name, func(t *testing.T, r *rig) {
			r.put("alice", expired)
			p := r.newPod()
			exit(p)
			if _, err := p.await("alice", onExpiry); !errors.Is(err, records.ErrClosed) {
				t.Errorf("the caller gets %v", err)
			}
			r.wantSent()
			r.wantNothingLeft("alice")
		})
	}
}

func TestClosingWaitsForSentTokensAndNamesThoseStillAtRisk(t *testing.T) {
	for _, c := range []struct {
		name      string
		delay     time.Duration
		redisDown bool
		atRisk    []string
	}{
		{name: "response in time", delay: 10 * time.Second},
		{name: "response too late", delay: 30 * time.Second, atRisk: []string{"alice"}},
		{name: "save fails", delay: 10 * time.Second, redisDown: true, atRisk: []string{"alice"}},
	} {
		runCase(t, c.name, func(t *testing.T, r *rig) {
			r.put("alice", due)
			r.respondAfter(c.delay)
			p := r.newPod()
			p.Start("alice")
			synctest.Wait()
			if c.redisDown {
				p.conn.disconnect()
			}

			p.beginClosing()
			ctx, cancel := context.WithTimeout(t.Context(), 25*time.Second)
			defer cancel()
			if atRisk := p.Wait(ctx); !slices.Equal(atRisk, c.atRisk) {
				t.Errorf("Wait names %v, want %v", atRisk, c.atRisk)
			}
			if c.atRisk == nil {
				r.wantStored("alice", "alice-refresh-2")
				r.wantNothingLeft("alice")
			}
		})
	}
}

func TestAUserWithoutAGrantIsNotConnected(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		if _, err := r.newPod().await("alice", onExpiry); !errors.Is(err, grant.ErrNotConnected) {
			t.Errorf("the caller gets %v", err)
		}
	})
}
