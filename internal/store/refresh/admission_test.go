package refresh_test

import (
	"errors"
	"fmt"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/refresh"
)

func TestAPodThatCannotConnectBacksOffFor2To30Seconds(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		r.respondWith(grant.Response{Outcome: grant.NotSent, Reason: "connection refused"})
		p := r.newPod()
		for _, seconds := range []time.Duration{2, 4, 8, 16, 30, 30} {
			p.wantAccess("alice", onExpiry, "alice-access-1")
			time.Sleep(seconds*time.Second - time.Millisecond)
			if err := p.Ready(); !errors.Is(err, refresh.ErrStopped) {
				t.Fatalf("just before %d s have passed: %v", seconds, err)
			}
			time.Sleep(time.Millisecond)
		}

		// An operator's call goes ahead during the back-off, and its success ends it.
		p.wantAccess("alice", onExpiry, "alice-access-1")
		r.setEndpoint(issueNext)
		p.wantAccess("alice", byOperator, "alice-access-2")
		if err := p.Ready(); err != nil {
			t.Error(err)
		}
	})
}

func TestARequestWaitsOutAShortPauseButNotALongOne(t *testing.T) {
	for pause, waits := range map[time.Duration]bool{8 * time.Second: true, 9 * time.Second: false} {
		runCase(t, pause.String(), func(t *testing.T, r *rig) {
			r.put("alice", expired)
			r.put("bob", expired)
			r.respondWith(grant.Response{Outcome: grant.Throttled, RetryAfter: pause})
			r.newPod().wantAccess("alice", onExpiry, "alice-access-1")
			r.setEndpoint(issueNext)

			if waits {
				r.newPod().wantAccess("bob", onExpiry, "bob-access-2")
				wantAbout(t, "the request", r.elapsed(), pause)
			} else if _, err := r.newPod().await("bob", onExpiry); !errors.Is(err, refresh.ErrStopped) || r.elapsed() > 0 {
				t.Errorf("after %v the request gets %v", r.elapsed(), err)
			}
		})
	}
}

func TestARequestGetsAPermitThatBackgroundCallsCannot(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		p := r.newPod()
		r.respondAfter(10 * time.Second)
		for i := range 4 {
			r.put(fmt.Sprint("user", i), due)
			p.Start(fmt.Sprint("user", i))
		}
		synctest.Wait()
		r.setEndpoint(issueNext)
		r.put("alice", due)
		r.put("bob", expired)

		// A request on another pod may be waiting for the lease of a grant that has expired.
		if _, err := p.await("bob", bySweep); !errors.Is(err, refresh.ErrBusy) || r.elapsed() > 0 {
			t.Errorf("after %v the sweep gets %v for an expired grant", r.elapsed(), err)
		}
		if _, err := p.await("alice", bySweep); !errors.Is(err, refresh.ErrBusy) {
			t.Errorf("the sweep gets %v", err)
		}
		wantAbout(t, "the sweep's wait", r.elapsed(), 2*time.Second)

		// The request joins a background task, whose failure must not become its own.
		p.Start("alice")
		synctest.Wait()
		p.wantAccess("alice", on401, "alice-access-2")
		wantAbout(t, "both waits", r.elapsed(), 4*time.Second)
	})
}

func TestAnOpenBreakerSendsOnlyProbesUntilTheEndpointRecovers(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		p := r.newPod()
		r.respondWith(badGateway)
		for _, user := range []string{"alice", "bob", "carol"} {
			r.put(user, expired)
			p.wantAccess(user, onExpiry, user+"-access-1")
		}
		r.put("dave", expired)
		if _, err := r.newPod().await("dave", bySweep); !errors.Is(err, refresh.ErrStopped) {
			t.Errorf("the sweep gets %v", err)
		}

		time.Sleep(2 * time.Second)
		p.pollSharedState()
		p.ProbeIfDue()
		synctest.Wait()
		r.wantSent("alice-refresh-1", "bob-refresh-1", "carol-refresh-1", "carol-refresh-1", "harvest-proxy-probe")

		// A request that is waiting starts the next round itself.
		r.setEndpoint(issueNext)
		p.wantAccess("dave", onExpiry, "dave-access-2")
		r.wantStored("bob", "bob-refresh-2")
		r.wantNothingLeft("bob")
		if err := p.Ready(); err != nil {
			t.Error(err)
		}
	})
}
