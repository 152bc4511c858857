package upkeep_test

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/internal/test/storerig"
	"harvest-proxy/internal/test/testrig"
)

const cachedGrants = 6

// newWatcher returns a pod that has cached the grants of user0 to user5, and a Watcher that checks one at each poll.
func newWatcher(t *testing.T, r *testrig.Redis) (*storerig.Pod, *upkeep.Watcher) {
	pod := storerig.NewPod(t, r)
	for i := range cachedGrants {
		pod.Put(fmt.Sprint("user", i), storerig.Fresh("a"))
	}
	return pod, &upkeep.Watcher{Deps: pod.Deps, Shared: pod.Editor.Shared, Cache: pod.Cache, ProbeIfDue: func() {}, BatchSize: 1}
}

// poll runs the watcher for n polls, with no wait between them.
func poll(t *testing.T, pod *storerig.Pod, w *upkeep.Watcher, n int) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	pod.Time.OnSleep = func() {
		n--
		if n == 0 {
			cancel()
		}
	}
	w.Run(ctx, time.Second)
}

func lose(r *testrig.Redis, users ...string) {
	for _, user := range users {
		r.Do("DEL", "grant:{"+user+"}", "history:{"+user+"}")
	}
}

func TestWatcherChecksOneBatchAPollAndEveryGrantOnceOneIsLost(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod, watcher := newWatcher(t, r)
	lose(r, "user2", "user5")
	poll(t, pod, watcher, 2)
	if !pod.Stored("user2").Empty() {
		t.Fatal("two polls have checked more than two grants")
	}
	poll(t, pod, watcher, 1)
	if pod.Stored("user2").Empty() || pod.Stored("user5").Empty() {
		t.Error("a lost grant was not written back")
	}
	if state, _, err := sharedstate.Read(t.Context(), pod.DB); state.WriteBacks != 2 || state.CheckAllAt.IsZero() {
		t.Errorf("the other pods were not told: %+v, %v", state, err)
	}
}

func TestWatcherChecksOutOfTurnWhatAnotherPodAsksFor(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod, watcher := newWatcher(t, r)
	other := storerig.NewPod(t, r)
	testrig.Must(other.Editor.Delete(t.Context(), "user5"))
	poll(t, pod, watcher, 1)
	if !pod.Cache.Record("user5").Empty() {
		t.Error("the deletion was not noticed")
	}

	lose(r, "user4")
	err := other.Editor.Shared.Update(t.Context(), func(s *sharedstate.State, now time.Time) bool {
		s.NoteLostWrites(now)
		return true
	})
	poll(t, pod, watcher, 1)
	if err != nil || pod.Stored("user4").Empty() {
		t.Errorf("the lost grant was not written back (%v)", err)
	}
}

func TestFinalCheckGivesUpQuietlyOnARedisThatHasLostNothing(t *testing.T) {
	pod, watcher := newWatcher(t, testrig.AnyRedis(t))
	pod.DB.FailReads.Store(true)
	pod.Time.OnSleep = func() {}
	began := pod.Time.Uptime()
	err := watcher.FinalCheck(t.Context())
	waited := pod.Time.Uptime() - began
	if err != nil || waited < 3*time.Second || waited > time.Minute || !strings.Contains(pod.Logs.String(), "not compared") {
		t.Errorf("got %v after %v", err, waited)
	}
}

func TestFinalCheckKeepsTryingWhileRedisIsKnownToLackAGrant(t *testing.T) {
	for _, recovers := range []bool{true, false} {
		r := testrig.AnyRedis(t)
		pod, watcher := newWatcher(t, r)
		lose(r, "user0", "user1")
		// Redis takes the first write-back, and then refuses writes.
		var writes atomic.Int64
		pod.DB.BeforeWrite = func() {
			if writes.Add(1) == 2 {
				pod.DB.FailWrites.Store(true)
			}
		}
		ctx, cancel := context.WithCancel(t.Context())
		end := pod.Time.Uptime() + 10*time.Second
		pod.Time.OnSleep = func() {
			switch {
			case pod.Time.Uptime() < end:
			case recovers:
				pod.DB.FailWrites.Store(false)
			default:
				cancel()
			}
		}
		err := watcher.FinalCheck(ctx)
		cancel()
		if saved := !pod.Stored("user0").Empty() && !pod.Stored("user1").Empty(); saved != recovers || (err == nil) != recovers {
			t.Errorf("Redis recovers %v: saved %v, %v", recovers, saved, err)
		}
	}
}

func TestWatcherWritesBackADeletionOfAGrantThatItNeverHeld(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod, watcher := newWatcher(t, r)
	poll(t, pod, watcher, 1)
	command := storerig.NewPod(t, r)
	before := map[string]grant.Raw{}
	// These are more than the shared state can name.
	for i := range 40 {
		user := fmt.Sprint("idle", i)
		command.Put(user, storerig.Fresh(user))
		before[user] = command.Stored(user).Raw
		testrig.Must(command.Editor.Delete(t.Context(), user))
	}
	command.Put("idle0", storerig.Fresh("again"))
	poll(t, pod, watcher, 1)

	for user, raw := range before {
		if user != "idle0" {
			r.Do("MSET", "grant:{"+user+"}", raw.Record.Reveal(), "history:{"+user+"}", raw.History)
		}
	}
	poll(t, pod, watcher, 1)
	for user := range before {
		if deleted := pod.Stored(user).Empty(); deleted != (user != "idle0") {
			t.Errorf("%s is deleted: %v", user, deleted)
		}
	}
}

// An unconfirmedDB makes each write of a record, and then fails as if no replica had confirmed it.
type unconfirmedDB struct {
	store.DB
	unconfirmed atomic.Bool
}

func (db *unconfirmedDB) Swap(ctx context.Context, change records.Change) (bool, error) {
	result := db.SwapAll(ctx, []records.Change{change})[0]
	return result.Written, result.Err
}

func (db *unconfirmedDB) SwapAll(ctx context.Context, changes []records.Change) []records.WriteResult {
	results := db.DB.SwapAll(ctx, changes)
	if db.unconfirmed.Load() {
		return slices.Repeat([]records.WriteResult{{Err: records.ErrUnavailable}}, len(changes))
	}
	return results
}

func TestARepairGoesOnAndBlocksRefreshingThoughNoReplicaConfirmsIt(t *testing.T) {
	r := testrig.AnyRedis(t)
	db := &unconfirmedDB{}
	pod := storerig.NewPod(t, r, func(cfg *store.Config) {
		db.DB = cfg.DB
		cfg.DB = db
	})
	for i := range 50 {
		pod.Put(fmt.Sprint("user", i), storerig.Fresh("a"))
	}
	r.Do("FLUSHALL")
	db.unconfirmed.Store(true)
	poll(t, pod, &upkeep.Watcher{Deps: pod.Deps, Shared: pod.Editor.Shared, Cache: pod.Cache, ProbeIfDue: func() {}, BatchSize: 1}, 1)

	for _, user := range pod.Cache.Users() {
		if pod.Stored(user).Empty() {
			t.Fatalf("%s was not written back", user)
		}
	}
	if state, now, err := sharedstate.Read(t.Context(), pod.DB); !state.BlockedUntil.After(now) {
		t.Errorf("refreshing is not blocked (%v)", err)
	}
}

func TestAPodThatHasMissedTheBlockStillReplacesRecordsUnderADroppedKey(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r, storerig.WithKeys(bytes.Repeat([]byte{1}, 32)))
	watcher := &upkeep.Watcher{Deps: pod.Deps, Shared: pod.Editor.Shared, Cache: pod.Cache, ProbeIfDue: func() {}, BatchSize: 1}
	held := pod.Put("alice", storerig.Fresh("a"))
	poll(t, pod, watcher, 1)

	droppedKey := testrig.Must(grant.NewCodec([][]byte{bytes.Repeat([]byte{2}, 32)}))
	r.Do("SET", "grant:{alice}", testrig.Must(droppedKey.Encode("alice", held)).Record.Reveal())
	err := storerig.NewPod(t, r).Editor.Shared.Update(t.Context(), func(s *sharedstate.State, now time.Time) bool {
		s.NoteLostWrites(now)
		s.BlockedUntil = now
		return true
	})
	poll(t, pod, watcher, 1)
	if stored := pod.Stored("alice"); err != nil || stored.Err != nil {
		t.Errorf("%v, %v", err, stored.Err)
	}
}
