package refresh_test

import (
	"errors"
	"fmt"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/refresh"
	"harvest-proxy/internal/store/sharedstate"
)

func (p *pod) wantRefused(user string, goal refresh.Goal) {
	p.t.Helper()
	_, err := p.await(user, goal)
	if !errors.Is(err, records.ErrClosed) {
		p.t.Errorf("%s for %s: %v", goal.Trigger, user, err)
	}
}

func TestADrainingPodRefusesAtOnceAndWritesNothing(t *testing.T) {
	for name, prepare := range map[string]func(*grant.Record){
		"an expired grant":      func(*grant.Record) {},
		"an unfinished refresh": func(record *grant.Record) { record.History.SentAt = time.Now() },
	} {
		runCase(t, name, func(t *testing.T, r *rig) {
			r.put("alice", expired)
			r.edit("alice", prepare)
			p := r.newPod()
			p.Drain()
			p.conn.setHook(func(method string) fault {
				if method != "Read" {
					t.Errorf("the pod calls %s", method)
				}
				return noFault
			})
			for _, goal := range []refresh.Goal{onExpiry, on401, byOperator, bySweep} {
				p.wantRefused("alice", goal)
			}
			if r.elapsed() > 0 {
				t.Errorf("the refusals took %v", r.elapsed())
			}
			r.wantSent()
		})
	}
}

func TestADrainingPodStartsNothingForADueGrant(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.put("alice", due)
		p := r.newPod()
		p.Drain()
		p.conn.setHook(func(method string) fault {
			t.Errorf("the pod calls %s", method)
			return noFault
		})
		p.Start("alice")
		synctest.Wait()
	})
}

func TestDrainEndsTheWaitsForPermitsAndTurnsAndFreesTheirLeases(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		r.respondAfter(15 * time.Second)
		other := r.newPod()
		var callers sync.WaitGroup
		for i := range sharedstate.MaxCalls {
			user := fmt.Sprint("slow", i)
			r.put(user, expired)
			callers.Go(func() { other.wantAccess(user, onExpiry, user+"-access-2") })
		}
		time.Sleep(time.Second)

		p := r.newPod()
		var users []string
		for i := range 4 * sharedstate.MaxCalls {
			user := fmt.Sprint("waiting", i)
			users = append(users, user)
			r.put(user, expired)
			callers.Go(func() {
				p.wantRefused(user, onExpiry)
				if r.elapsed() > 3*time.Second {
					t.Errorf("%s is refused after %v", user, r.elapsed())
				}
			})
		}
		time.Sleep(time.Second)
		p.Drain()
		time.Sleep(time.Second)
		for _, user := range users {
			if stored := r.stored(user); stored.Leased || stored.Failures > 0 {
				t.Errorf("%s: lease %v, %d failures", user, stored.Leased, stored.Failures)
			}
		}
		callers.Wait()
		r.wantNothingLeft(users[0])
		if sent := r.sentTokens(); len(sent) != sharedstate.MaxCalls {
			t.Errorf("the endpoint got %q", sent)
		}
	})
}

func TestADrainingPodFinishesItsCallAndUsesThoseOfOthers(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.put("alice", expired)
		r.put("bob", due)
		r.respondAfter(3 * time.Second)
		p := r.newPod()
		p.Start("bob")
		r.newPod().Start("alice")
		synctest.Wait()
		p.Drain()
		p.wantAccess("alice", onExpiry, "alice-access-2")
		p.wantAccess("alice", on401, "alice-access-2")
		synctest.Wait()
		r.wantStored("bob", "bob-refresh-2")
	})
}

func TestTheRefusalOfOneGoalDoesNotFailAnotherThatIsMet(t *testing.T) {
	run(t, func(_ *testing.T, r *rig) {
		r.put("alice", due)
		p := r.newPod()
		p.Drain()
		p.conn.onNext("Read", func() fault {
			time.Sleep(time.Second)
			return noFault
		})
		go p.wantRefused("alice", bySweep)
		synctest.Wait()
		p.wantAccess("alice", onExpiry, "alice-access-1")
	})
}
