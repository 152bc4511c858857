package sharedstate

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/metrics"
)

// fakeDB holds the shared state, on a clock that stands still.
type fakeDB struct {
	value string
	// beforeSwap runs between a client's read and its write.
	beforeSwap func()
}

func (db *fakeDB) ReadSharedState(context.Context) (string, time.Time, error) {
	return db.value, start, nil
}

func (db *fakeDB) SwapSharedState(_ context.Context, old, next string) (bool, error) {
	if db.beforeSwap != nil {
		db.beforeSwap()
	}
	if db.value == old {
		db.value = next
	}
	return db.value == next, nil
}

func newClient(db DB) *Client {
	return NewClient(db, &sched.Clock{Sched: sched.Real{}}, metrics.New("").BreakerOpen, slog.New(slog.DiscardHandler))
}

func requestCheck(c *Client, user string) error {
	return c.Update(context.Background(), func(state *State, now time.Time) bool {
		state.RequestCheck(user, now)
		return true
	})
}

func TestAnUpdateThatMeetsAConflictKeepsTheOtherPodsChange(t *testing.T) {
	db := &fakeDB{}
	var otherErr error
	db.beforeSwap = func() {
		db.beforeSwap = nil
		otherErr = requestCheck(newClient(db), "alice")
	}
	err := requestCheck(newClient(db), "bob")
	state := decode(db.value)
	if errors.Join(err, otherErr) != nil || state.Version != 2 || !slices.Equal(state.CheckUsers, []string{"alice", "bob"}) {
		t.Errorf("Redis has %s after the errors %v and %v", db.value, err, otherErr)
	}
}

func TestAPodThatSeesTheStateGoBackRestoresItAndBlocksTokenCalls(t *testing.T) {
	for name, value := range map[string]string{"missing": "", "damaged": "{", "older": `{"version":1}`} {
		db := &fakeDB{}
		c := newClient(db)
		if err := errors.Join(requestCheck(c, "alice"), requestCheck(c, "bob")); err != nil {
			t.Fatal(err)
		}
		db.value = value
		if err := c.Update(t.Context(), func(*State, time.Time) bool { return false }); err != nil {
			t.Fatal(err)
		}
		state := decode(db.value)
		wait := state.Admit(&Call{Kind: Manual}, start)
		if wait != 6*time.Second || !state.CheckAllAt.Equal(start) || state.Version != 3 || len(state.CheckUsers) != 2 {
			t.Errorf("%s: a call waits %v, and Redis has %s", name, wait, db.value)
		}
	}
}

func TestAPodsConcurrentUpdatesShareAWriteAndOneThatGaveUpIsLeftOut(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := &fakeDB{beforeSwap: func() { time.Sleep(time.Second) }}
		c := newClient(db)
		var updates sync.WaitGroup
		for _, user := range []string{"alice", "bob", "carol"} {
			updates.Go(func() {
				if err := requestCheck(c, user); err != nil {
					t.Error(err)
				}
			})
			synctest.Wait()
		}
		updates.Go(func() {
			_ = c.Update(t.Context(), func(state *State, now time.Time) bool {
				state.RequestCheck("not to be stored", now)
				return false
			})
		})
		impatient, cancel := context.WithTimeout(t.Context(), time.Millisecond)
		defer cancel()
		err := c.Update(impatient, func(*State, time.Time) bool {
			t.Error("a change ran after its Update had returned")
			return true
		})
		if !records.Unavailable(err) {
			t.Errorf("the update that gave up got %v", err)
		}
		updates.Wait()

		state := decode(db.value)
		if state.Version != 2 || !slices.Equal(state.CheckUsers, []string{"alice", "bob", "carol"}) {
			t.Errorf("Redis has %s", db.value)
		}
	})
}
