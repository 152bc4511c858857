package e2e

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// importDue stores n grants that are due and good for three more hours, and returns their users.
func (f *fixture) importDue(prefix string, n int) (users []string) {
	f.t.Helper()
	var rows strings.Builder
	rows.WriteString("user,access_token,refresh_token,expires_at,account_id\n")
	for i := range n {
		user := fmt.Sprint(prefix, i)
		r := f.plainRecord(user, 3*time.Hour)
		fmt.Fprintf(&rows, "%s,%s,%s,%d,%s\n", user, r.AccessToken, r.RefreshToken, r.ExpiresAt.Unix(), account)
		users = append(users, user)
	}
	f.command(0, rows.String(), "grants", "import", "-")
	return users
}

// tally counts the users whose stored grant is refreshed and alive, and those whose is dead.
func (f *fixture) tally(users []string) (refreshed, lost int) {
	for _, user := range users {
		switch r := f.stored(user); {
		case !f.harvest.RefreshTokenLives(r.RefreshToken):
			lost++
		case time.Until(r.ExpiresAt) > fresh:
			refreshed++
		}
	}
	return refreshed, lost
}

func (f *fixture) awaitRefreshed(users []string) {
	f.t.Helper()
	poll(f.t, "every grant is refreshed", func() bool {
		refreshed, _ := f.tally(users)
		return refreshed == len(users)
	})
}

// awaitRefreshes waits for a long job. Only a stall fails it, since its length depends on the machine.
func (f *fixture) awaitRefreshes(pods []*pod, n int) {
	f.t.Helper()
	for done := 0.0; done < float64(n); time.Sleep(200 * time.Millisecond) {
		before := done
		poll(f.t, "refreshes go on", func() bool {
			done = sum(pods, `refreshes_total{result="success"`)
			return done > before
		})
	}
}

func sum(pods []*pod, metric string) (total float64) {
	for _, p := range pods {
		total += p.metric(metric)
	}
	return total
}

func (f *fixture) wantDoctorLine(code int, words ...string) {
	f.t.Helper()
	out := f.command(code, "", "doctor")
	if !strings.Contains(strings.Join(strings.Fields(out), " "), strings.Join(words, " ")) {
		f.t.Errorf("doctor does not say %q:\n%s", words, out)
	}
}

func TestEndpointThatActsButFailsCostsAtMostTwelveGrants(t *testing.T) {
	runAlone(t)
	for name, failsOn := range map[string]func(status int) bool{
		"every call":                  func(int) bool { return true },
		"only calls that get a token": func(status int) bool { return status == http.StatusOK },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, "LOG_LEVEL=info")
			users := f.importDue("user", 1000)
			f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				reply := httptest.NewRecorder()
				if next.ServeHTTP(reply, r); failsOn(reply.Code) {
					reply.Code = http.StatusGatewayTimeout
					reply.Body.Reset()
				}
				relay(w, reply)
			})
			pods := f.pods(3)
			pods[0].AwaitLog("refreshing is stopped")
			// From a probe that is answered until the next call fails, refreshing is not stopped, so one look may miss it.
			poll(t, "a pod reports an open breaker", func() bool { return sum(pods, "breaker_open") > 0 })
			poll(t, "doctor says that refreshing is stopped", func() bool {
				doctor := f.launch("harvest-proxy", "", nil, "doctor")
				code := doctor.Wait()
				words := strings.Join(strings.Fields(doctor.Output.String()), " ")
				return code == 1 && strings.Contains(words, "problem breaker refreshing is stopped")
			})
			// If probes are answered, any due grant may be the next that is risked.
			f.plant("valid", map[bool]time.Duration{true: due, false: fresh}[failsOn(http.StatusBadRequest)])
			for began := time.Now(); time.Since(began) < 10*time.Second; time.Sleep(100 * time.Millisecond) {
				burst(pods, 3, func(p *pod) { p.me("valid").is("valid") })
			}
			if _, lost := f.tally(users); lost > 12 {
				t.Fatalf("%d grants are lost", lost)
			}

			f.harvest.InterceptTokenCalls(nil)
			ended := time.Now()
			poll(t, "refreshing resumes", func() bool { return sum(pods, `refreshes_total{result="success"`) > 10 })
			took := time.Since(ended)
			f.awaitRefreshes(pods, len(users)-12)
			var refreshed, lost int
			testrig.Eventually(t, "the other grants are refreshed", func() bool {
				time.Sleep(500 * time.Millisecond)
				refreshed, lost = f.tally(users)
				return refreshed+lost == len(users) && lost <= 12
			})
			if t.Logf("%d grants lost; refreshing resumed after %v", lost, took); took > 30*time.Second {
				t.Errorf("refreshing resumed only after %v", took)
			}
			pods[0].AwaitLog("refreshing has resumed")
			f.wantDoctorLine(0, "ok breaker")
		})
	}
}

func TestRetryAfterStopsEveryPod(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "PROXY_SWEEP_INTERVAL=100ms")
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		w.Header().Set("Retry-After", "15")
		w.WriteHeader(http.StatusTooManyRequests)
	})
	pods := f.settledPods(3)
	f.importDue("user", 50)
	pods[0].awaitMetric("breaker_open", 1)
	f.plant("expired", expired)
	refusal := pods[0].me("expired").wantError(502, "refresh_failed")
	if seconds, _ := strconv.Atoi(refusal.header.Get("Retry-After")); seconds < 5 || seconds > 15 {
		t.Errorf("the caller is told to retry after %d s", seconds)
	}
	f.command(1, "", "grants", "refresh", "user49")
	if calls := f.harvest.TokenCalls(); calls > 4 {
		t.Errorf("%d calls came before the pause was over", calls)
	}
}

func TestFewCallsAreInFlightAndAWaitingCallerGoesFirst(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, "PROXY_SWEEP_INTERVAL=100ms")
	var running atomic.Int64
	release := make(chan struct{})
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		if n := running.Add(1); n > 6 {
			t.Errorf("%d token calls at once", n)
		}
		if strings.HasPrefix(f.harvest.IssuedTo(r.PostFormValue("refresh_token")), "idle") {
			select {
			case <-release:
			case <-t.Context().Done():
			}
		}
		running.Add(-1)
		next.ServeHTTP(w, r)
	})
	pods := f.settledPods(3)
	idle := f.importDue("idle", 50)
	testrig.Eventually(t, "the sweep has all the calls that it may", func() bool { return running.Load() >= 4 })
	var next atomic.Int64
	burst(pods, 30, func(p *pod) {
		user := fmt.Sprint("caller", next.Add(1))
		f.plant(user, expired)
		p.me(user).is(user)
	})
	close(release)
	f.awaitRefreshed(idle)
}

func TestBrokenGrantsDoNotStopTheOthers(t *testing.T) {
	startEarly(t)
	t.Parallel()
	for _, broken := range []int{1, 15} {
		t.Run(fmt.Sprint(broken), func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, "PROXY_SWEEP_INTERVAL=100ms")
			f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				if strings.HasPrefix(f.harvest.IssuedTo(r.PostFormValue("refresh_token")), "broken") {
					w.WriteHeader(http.StatusInternalServerError)
					return
				}
				next.ServeHTTP(w, r)
			})
			pods := f.settledPods(2)
			f.importDue("broken", broken)
			testrig.Eventually(t, "they have failed several times", func() bool { return f.harvest.TokenCalls() >= 3 })
			f.awaitRefreshed(f.importDue("sound", 30))
			if broken == 1 && strings.Contains(pods[0].Output.String(), "refreshing is stopped") {
				t.Error("one grant opened the breaker")
			}
		})
	}
}

func TestPodsOwnTroubleStaysItsOwn(t *testing.T) {
	t.Parallel()
	for name, setting := range map[string]string{
		"stale secret":   "HARVEST_CLIENT_SECRET=stale",
		"cannot connect": "HARVEST_AUTH_URL=http://127.0.0.1:" + testrig.FreePort(t),
	} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, unlimited, realRedis, noSweep)
			healthy, sick := f.settledPod(), f.pod(setting)
			testrig.Eventually(t, "its first sweep is over", func() bool { return sick.metric("last_sweep") > 0 })
			const users = 20
			for i := range users {
				user := fmt.Sprint("user", i)
				f.plant(user, expired)
				sick.me(user).wantError(502, "refresh_failed")
				healthy.me(user).is(user)
				sick.me(user).is(user)
			}
			if tries := sick.metric("refreshes_total"); tries > users/4 || healthy.metric("breaker_open") != 0 {
				t.Errorf("the sick pod made %v tries, or opened the breaker", tries)
			}
		})
	}
}
