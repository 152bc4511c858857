package refresh_test

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
)

func TestEachFailedCallHasItsOwnConsequences(t *testing.T) {
	for _, c := range []struct {
		response grant.Response
		result   string
		state    grant.State
		// coolsDown means that no pod sends the grant's token again at once.
		coolsDown, outcomeUnknown, stopsThisPod, stopsOtherPods bool
	}{
		{response: invalidGrant, result: "invalid_grant", state: grant.NeedsReauthorization, coolsDown: true},
		{response: badGateway, result: "error", state: grant.RefreshFailing, coolsDown: true, outcomeUnknown: true},
		{
			response: grant.Response{Outcome: grant.Refused, Reason: "invalid_request"},
			result:   "error", state: grant.RefreshFailing, coolsDown: true,
		},
		{
			response: grant.Response{Outcome: grant.Throttled, Reason: "429", RetryAfter: time.Minute},
			result:   "error", state: grant.RefreshFailing, coolsDown: true, stopsThisPod: true, stopsOtherPods: true,
		},
		{
			response: grant.Response{Outcome: grant.BadClient, Reason: "invalid_client"},
			result:   "invalid_client", state: grant.RefreshFailing, stopsThisPod: true,
		},
		{
			response: grant.Response{Outcome: grant.NotSent, Reason: "connection refused"},
			result:   "error", state: grant.RefreshFailing, stopsThisPod: true,
		},
	} {
		runCase(t, c.response.Reason, func(t *testing.T, r *rig) {
			for _, user := range []string{"alice", "bob", "carol"} {
				r.put(user, expired)
			}
			p := r.newPod()
			r.respondWith(c.response)
			record := p.wantAccess("alice", onExpiry, "alice-access-1")
			r.wantSent("alice-refresh-1")
			r.wantStored("alice", "alice-refresh-1")
			r.wantNothingLeft("alice")

			stored := r.stored("alice")
			if state := stored.State(time.Now()); state != c.state || stored.OutcomeUnknown != c.outcomeUnknown {
				t.Errorf("the grant is %s, with OutcomeUnknown %v", state, stored.OutcomeUnknown)
			}
			if counted := r.breaker().UnknownOutcomes == 1; counted != c.outcomeUnknown {
				t.Errorf("the breaker is %+v", r.breaker())
			}
			if n := p.countedCalls(refresh.Expired, c.result); n != 1 {
				t.Errorf("the result %s is counted %v times", c.result, n)
			}
			explanation := p.ExplainNoToken(record, time.Now())
			if c.state == grant.NeedsReauthorization && !errors.Is(explanation, grant.ErrReauthorize) ||
				c.state == grant.RefreshFailing && !strings.Contains(explanation.Error(), c.response.Reason) {
				t.Errorf("the caller is told %q", explanation)
			}

			r.setEndpoint(issueNext)
			if _, err := p.await("bob", onExpiry); errors.Is(err, refresh.ErrStopped) != c.stopsThisPod {
				t.Errorf("another user on the same pod gets %v", err)
			}
			other := r.newPod()
			if _, err := other.await("carol", onExpiry); errors.Is(err, refresh.ErrStopped) != c.stopsOtherPods {
				t.Errorf("another user on another pod gets %v", err)
			}
			if c.coolsDown {
				other.wantAccess("alice", onExpiry, "alice-access-1")
			} else {
				other.wantAccess("alice", onExpiry, "alice-access-2")
			}
		})
	}
}

func TestACallIsGivenUpAfter40SecondsWithAnUnknownOutcome(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		r.respondAfter(time.Hour)
		record, err := r.newPod().Await(t.Context(), "alice", onExpiry, time.Minute)
		if err != nil || !record.OutcomeUnknown || r.elapsed() != 40*time.Second {
			t.Errorf("after %v: %+v, %v", r.elapsed(), record, err)
		}
		r.wantSent("alice-refresh-1")
	})
}

func TestANewRefreshTokenIsSavedEvenWithoutAnAccessToken(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.put("alice", expired)
		r.respondWith(grant.IssuedResponse("", "alice-refresh-2", fresh))
		r.newPod().wantAccess("alice", onExpiry, "alice-access-1")
		r.wantStored("alice", "alice-refresh-2")
	})
}

func TestUnsavedTokensAreServedAndSavedWhenRedisReturns(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		p := leaveUnfinished(r)
		time.Sleep(time.Hour)
		r.wantStored("alice", "alice-refresh-1")
		record := p.wantAccess("alice", onExpiry, "alice-access-2")
		if p.Ready() == nil {
			t.Error("the sweep may go on while tokens are unsaved")
		}
		if _, err := p.await("alice", refresh.Goal{Trigger: refresh.Unauthorized, Stale: record.Access}); !records.Unavailable(err) {
			t.Errorf("a second refresh before the save gets %v", err)
		}

		p.conn.reconnect()
		time.Sleep(time.Second)
		r.wantStored("alice", "alice-refresh-2")
		r.wantSent("alice-refresh-1")
		r.wantNothingLeft("alice")
		if err := p.Ready(); err != nil {
			t.Error(err)
		}
	})
}

func TestALateSaveUndoesTheRejectionThatATakeoverGot(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		holder := leaveUnfinished(r)
		r.respondWith(invalidGrant)
		if record := r.newPod().wantAccess("alice", onExpiry, "alice-access-1"); !record.NeedsReauth() {
			t.Error("the takeover was not rejected")
		}

		holder.conn.reconnect()
		time.Sleep(time.Second)
		r.wantStored("alice", "alice-refresh-2")
		if r.stored("alice").NeedsReauth() {
			t.Error("the grant still needs reauthorization")
		}
	})
}

func TestAChangeDuringTheCallStandsWhateverTheResponse(t *testing.T) {
	for name, response := range map[string]grant.Response{
		"new tokens":    grant.IssuedResponse("alice-access-2", "alice-refresh-2", fresh),
		"invalid_grant": invalidGrant,
		"502":           badGateway,
	} {
		changeDuringCall := func(r *rig, change func()) {
			r.put("alice", expired)
			r.setEndpoint(func(context.Context, string) grant.Response {
				time.Sleep(time.Second)
				change()
				return response
			})
		}
		runCase(t, "new authorization, "+name, func(t *testing.T, r *rig) {
			changeDuringCall(r, func() { r.putTokens("alice", "other-access-1", "other-refresh-1", fresh) })
			r.newPod().wantAccess("alice", onExpiry, "other-access-1")
			r.wantStored("alice", "other-refresh-1")
			if state := r.stored("alice").State(time.Now()); state != grant.Active {
				t.Errorf("the new grant is %s", state)
			}
		})
		runCase(t, "deletion, "+name, func(t *testing.T, r *rig) {
			changeDuringCall(r, func() {
				if _, _, err := r.operator.records.Delete(context.Background(), "alice"); err != nil {
					t.Error(err)
				}
			})
			if _, err := r.newPod().await("alice", onExpiry); !errors.Is(err, grant.ErrNotConnected) {
				t.Errorf("the caller gets %v", err)
			}
			r.wantStored("alice", "")
		})
	}
}

func TestAFailureIsStoredOnceRedisReturns(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", expired)
		p := r.newPod()
		r.setEndpoint(func(context.Context, string) grant.Response {
			p.conn.disconnect()
			return invalidGrant
		})
		if record := p.wantAccess("alice", onExpiry, "alice-access-1"); !record.NeedsReauth() {
			t.Error("the caller does not learn of the rejection")
		}
		time.Sleep(5 * time.Second)
		p.conn.reconnect()
		time.Sleep(lease.TTL)
		r.wantNothingLeft("alice")
		if !r.stored("alice").NeedsReauth() || r.breaker().UnknownOutcomes != 0 {
			t.Errorf("Redis has %+v and %+v", r.stored("alice").Bookkeeping, r.breaker())
		}
	})
}

func TestOnRefreshedRunsUnlessAnOperatorWaitsForThatOneGrant(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		var refreshed []string
		p := r.newPod(func(cfg *refresh.Config) {
			cfg.OnRefreshed = func(_ string, record *grant.Record) { refreshed = append(refreshed, record.Access.Reveal()) }
		})
		r.put("alice", fresh)
		record := p.wantAccess("alice", byOperator, "alice-access-2")
		record = p.wantAccess("alice", refresh.Goal{Trigger: refresh.Manual, Stale: record.Access, Bulk: true}, "alice-access-3")
		p.wantAccess("alice", refresh.Goal{Trigger: refresh.Unauthorized, Stale: record.Access}, "alice-access-4")
		synctest.Wait()
		if !slices.Equal(refreshed, []string{"alice-access-3", "alice-access-4"}) {
			t.Errorf("OnRefreshed got %v", refreshed)
		}
	})
}
