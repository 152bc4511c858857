package refresh_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/refresh"
)

var onRecheck = refresh.Goal{Trigger: refresh.Recheck}

func TestAGrantWithoutARefreshTokenNeedsReauthorizationOnlyIfItsTokenIsDead(t *testing.T) {
	unreachable := errors.New("timeout")
	for _, c := range []struct {
		name          string
		left          time.Duration
		before, after bool // whether the grant needs reauthorization
		goal          refresh.Goal
		accepted      bool
		checkErr      error
		checks        int
	}{
		{name: "expired", left: expired, goal: onExpiry, after: true},
		{name: "401, token rejected", left: fresh, goal: on401, checks: 1, after: true},
		{name: "401, token accepted", left: fresh, goal: on401, accepted: true, checks: 1},
		{name: "401, check fails", left: fresh, goal: on401, checkErr: unreachable, checks: 1},
		{name: "recheck, token accepted", left: fresh, before: true, goal: onRecheck, accepted: true, checks: 1},
		{name: "recheck, check fails", left: fresh, before: true, goal: onRecheck, checkErr: unreachable, checks: 2, after: true},
	} {
		runCase(t, c.name, func(t *testing.T, r *rig) {
			r.putTokens("alice", "alice-access-1", "", c.left)
			if c.before {
				r.edit("alice", func(record *grant.Record) { record.NeedsReauthAt = time.Now() })
			}
			checks := 0
			withCheck := func(cfg *refresh.Config) {
				cfg.CheckAccessToken = func(context.Context, secret.Value) (bool, error) {
					checks++
					return c.accepted, c.checkErr
				}
			}
			// The second pod must not repeat the check that a 401 has just caused.
			for range 2 {
				r.newPod(withCheck).wantAccess("alice", c.goal, "alice-access-1")
			}
			if got := r.stored("alice").NeedsReauth(); got != c.after || checks != c.checks {
				t.Errorf("after %d checks, NeedsReauth is %v", checks, got)
			}
			r.wantSent()
		})
	}
}

func TestOnlyTheFirstRejectionOfABurstIsTrustedAtOnce(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.respondWith(invalidGrant)
		for _, c := range []struct {
			user        string
			gap         time.Duration
			unconfirmed bool
		}{
			{"alice", 0, false},
			{"bob", 59 * time.Second, true},
			{"carol", time.Minute, false},
		} {
			time.Sleep(c.gap)
			r.put(c.user, expired)
			record := r.newPod().wantAccess(c.user, onExpiry, c.user+"-access-1")
			if !record.NeedsReauth() || record.Unconfirmed != c.unconfirmed {
				t.Errorf("%s has %+v", c.user, record.Bookkeeping)
			}
		}
	})
}

func TestTheFirstRecoveryMakesTheOtherRechecksDue(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		p := r.newPod()
		r.respondWith(invalidGrant)
		for _, user := range []string{"alice", "bob"} {
			r.put(user, expired)
			p.wantAccess(user, onExpiry, user+"-access-1")
		}
		time.Sleep(time.Minute)

		hastened := 0
		p.conn.setHook(func(method string) fault {
			if method == "HastenRechecks" {
				hastened++
			}
			return noFault
		})
		r.setEndpoint(issueNext)
		for _, user := range []string{"alice", "bob"} {
			record := p.wantAccess(user, onRecheck, user+"-access-2")
			if record.NeedsReauth() || hastened != 1 {
				t.Errorf("%s has %+v, and the rechecks were hastened %d times", user, record.Bookkeeping, hastened)
			}
		}
	})
}
