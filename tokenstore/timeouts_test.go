package tokenstore

import (
	"context"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/refresh"
)

// These tests have several pods wait out a lease, a grace period or a pause, on a fake clock.

// neverAgain is a sweep interval that leaves every refresh to the requests.
const neverAgain = time.Hour

func TestIncurable401ForcesOneRefreshPerHalfMinute(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		pods := d.startSweepingPods(3, 30*time.Second)
		d.plant("alice", leftWhenFresh)
		reject := func(p *testPod) {
			if _, _, err := p.Renew(t.Context(), "alice", p.token("alice")); err != nil {
				t.Error(err)
			}
		}
		began := time.Now()
		callAtOnce(pods, 150, reject)
		d.wantTokenCalls(1)
		d.await("a second refresh is forced", func() bool {
			callAtOnce(pods, 3, reject)
			return d.tokenCalls.Load() > 1
		})
		d.wantTokenCalls(2)
		if took := time.Since(began); took < 30*time.Second || took > 32*time.Second {
			t.Errorf("the second refresh came after %v", took)
		}
	})
}

func TestLeaseOutlastsASlowTokenCall(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		pods := d.startSweepingPods(2, neverAgain)
		d.interceptTokenCalls(func(r *http.Request, next http.RoundTripper) (*http.Response, error) {
			// This is longer than a lease and the grace period of a pod that takes it over.
			time.Sleep(lease.TTL * 5 / 2)
			return next.RoundTrip(r)
		})
		d.plant("alice", leftWhenExpired)
		callAtOnce(pods, len(pods), func(p *testPod) {
			_, err := p.parts.Refresher.Await(t.Context(), "alice", refresh.Goal{Trigger: refresh.Expired}, time.Hour)
			if err != nil {
				t.Error(err)
			}
		})
		d.wantTokenCalls(1)
	})
}

func TestPodThatTakesOverGivesTheHolderTimeToSave(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		pods := d.startSweepingPods(2, neverAgain)
		holder, other := pods[0], pods[1]
		// The holder freezes just as Harvest has spent the refresh token.
		d.interceptTokenCalls(func(r *http.Request, next http.RoundTripper) (*http.Response, error) {
			defer holder.frozen.Store(true)
			d.interceptTokenCalls(nil)
			return next.RoundTrip(r)
		})
		d.plant("alice", leftWhenExpired)
		holder.token("alice")
		if !d.read("alice").Leased {
			t.Fatal("the frozen pod holds no lease")
		}
		d.await("the lease runs out", func() bool { return !d.read("alice").Leased })

		time.AfterFunc(5*time.Second, func() { holder.frozen.Store(false) })
		token := other.token("alice")
		d.awaitRefreshed("alice")
		if token != d.stored("alice").AccessToken || other.state("alice") != Active {
			t.Error("the other pod did not get the holder's token, or marked the grant")
		}
		d.wantTokenCalls(1)
	})
}

func TestLateHolderSavesOverReauthorizationMark(t *testing.T) {
	onFakeClock(t, fake.Options{ReuseForgiven: true}, func(t *testing.T, d *deployment) {
		pods := d.startSweepingPods(2, neverAgain)
		late, other := pods[0], pods[1]
		d.interceptTokenCalls(func(r *http.Request, next http.RoundTripper) (*http.Response, error) {
			late.readOnly.Store(true)
			d.interceptTokenCalls(nil)
			return next.RoundTrip(r)
		})
		planted := d.plant("alice", leftWhenExpired)
		unsaved := late.token("alice")
		if unsaved == planted.AccessToken || d.stored("alice").AccessToken != planted.AccessToken {
			t.Fatal("the late pod holds no unsaved token")
		}

		// Once the lease and the grace period have run out, the other pod tries the spent token.
		other.wantError("alice", "reauthorization_required")
		late.wantToken("alice", unsaved)

		late.readOnly.Store(false)
		d.awaitRefreshed("alice")
		other.wantToken("alice", unsaved)
		if state := other.state("alice"); state != Active {
			t.Errorf("the grant's state is %s", state)
		}
		d.wantTokenCalls(2)
	})
}

func TestTokenEndpointThatHangsCostsNoGrant(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		pods := d.startSweepingPods(3, neverAgain)
		d.interceptTokenCalls(func(r *http.Request, _ http.RoundTripper) (*http.Response, error) {
			<-r.Context().Done()
			return nil, r.Context().Err()
		})
		valid := d.plant("valid", leftWhenDue)
		d.plant("expired", leftWhenExpired)
		for range 3 {
			callAtOnce(pods, 100, func(p *testPod) { p.wantToken("valid", valid.AccessToken) })
		}
		callAtOnce(pods, 300, func(p *testPod) { p.wantError("expired", "refresh_failed") })
		if n := d.tokenCalls.Load(); n < 2 || n > 7 {
			t.Errorf("%d token calls were made", n)
		}
		for _, user := range []string{"valid", "expired"} {
			if strings.Contains(d.read(user).Raw.Record.Reveal(), "marked_at") {
				t.Errorf("the grant of %s was marked", user)
			}
		}

		d.interceptTokenCalls(nil)
		d.await("the grant recovers", func() bool {
			_, _, err := pods[0].Token(t.Context(), "expired")
			return err == nil
		})
		d.awaitRefreshed("expired")
	})
}

func TestNoPodCallsAgainUntilRetryAfterHasPassed(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		const pause = 15 * time.Second
		var first atomic.Pointer[time.Time]
		var early atomic.Int64
		d.interceptTokenCalls(func(r *http.Request, next http.RoundTripper) (*http.Response, error) {
			first.CompareAndSwap(nil, new(time.Now()))
			if time.Since(*first.Load()) >= pause {
				return next.RoundTrip(r)
			}
			early.Add(1)
			response := httptest.NewRecorder()
			response.Header().Set("Retry-After", fmt.Sprint(pause.Seconds()))
			response.WriteHeader(http.StatusTooManyRequests)
			return response.Result(), nil
		})
		pods := d.startSweepingPods(3, 100*time.Millisecond)
		users := d.putDue(50)
		time.Sleep(time.Second)
		d.plant("expired", leftWhenExpired)
		pods[0].wantError("expired", "refresh_failed")
		if _, err := d.startPod().Refresh(t.Context(), "user49"); err == nil {
			t.Error("an operator's refresh went through the pause")
		}
		d.awaitRefreshed(users...)
		if n := early.Load(); n < 1 || n > 4 {
			t.Errorf("%d calls came before the pause was over", n)
		}
	})
}

func TestClearedMarkBringsTheOtherChecksForward(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		d.interceptTokenCalls(func(*http.Request, http.RoundTripper) (*http.Response, error) {
			response := httptest.NewRecorder()
			response.Header().Set("Content-Type", "application/json")
			response.WriteHeader(http.StatusBadRequest)
			fmt.Fprint(response, `{"error":"invalid_grant"}`)
			return response.Result(), nil
		})
		users := d.putDue(10)
		// The regular checks are ten sweeps away, which is longer than the test waits.
		p := d.startSweepingPods(1, 10*time.Second)[0]
		d.await("all are marked", func() bool {
			return !slices.ContainsFunc(users, func(user string) bool { return p.state(user) != NeedsReauthorization })
		})
		d.interceptTokenCalls(nil)
		if _, err := d.startPod().Refresh(t.Context(), "user0"); err != nil {
			t.Fatal(err)
		}
		d.awaitRefreshed(users...)
	})
}

func TestEventOutlivesThePodThatWasDeliveringIt(t *testing.T) {
	onFakeClock(t, fake.Options{}, func(t *testing.T, d *deployment) {
		const interval = 50 * time.Millisecond
		events := make(chan Event, 10)
		next := func() Event {
			d.await("an event is delivered", func() bool { return len(events) > 0 })
			return <-events
		}
		doomed := d.startSweepingPods(1, interval)[0]
		go doomed.Announce(t.Context(), interval, func(_ context.Context, event Event) error {
			doomed.frozen.Store(true)
			events <- event
			<-t.Context().Done()
			return t.Context().Err()
		})
		implicit := d.authorize("alice", time.Second)
		implicit.RefreshToken = ""
		doomed.put("alice", implicit)
		first := next()

		successor := d.startSweepingPods(1, interval)[0]
		go successor.Announce(t.Context(), interval, func(_ context.Context, event Event) error {
			events <- event
			return nil
		})
		successor.wantError("alice", "reauthorization_required")
		second := next()
		if second.ID != first.ID || !strings.Contains(*second.Grant.LastError, "there is no refresh token") {
			t.Errorf("got %+v after %+v", second, first)
		}
	})
}
