package cache_test

import (
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/test/storerig"
	"harvest-proxy/internal/test/testrig"
)

// refreshed returns what a refresh of r would give.
func refreshed(r *grant.Record) *grant.Record {
	noJitter := func(time.Duration) time.Duration { return 0 }
	return new(r.AfterRefresh(grant.IssuedResponse("refreshed", "next", 24*time.Hour), false, time.Now(), noJitter))
}

func withSize(size int) func(*store.Config) {
	return func(cfg *store.Config) { cfg.CacheSize = size }
}

func TestCheckWritesBackWhatRedisHasLostAndSaysWhatItFound(t *testing.T) {
	r := testrig.AnyRedis(t)
	for _, c := range []struct {
		found      string
		lostWrites bool
		damage     func(before grant.Raw)
	}{
		{"nothing", true, func(grant.Raw) { r.Do("FLUSHALL") }},
		{"earlier", true, func(before grant.Raw) {
			r.Do("MSET", "grant:{alice}", before.Record.Reveal(), "history:{alice}", before.History)
		}},
		{"overwritten", false, func(before grant.Raw) { r.Do("SET", "grant:{alice}", before.Record.Reveal()) }},
	} {
		t.Run(c.found, func(t *testing.T) {
			r.Do("FLUSHALL")
			pod := storerig.NewPod(t, r)
			pod.Put("alice", storerig.Fresh("spent"))
			before := pod.Stored("alice").Raw
			testrig.Must(pod.Tokens.Refresh(t.Context(), "alice", false))
			if n, _ := pod.Cache.TakeWriteBacks(); n != 0 {
				t.Error("an ordinary save counts as a write-back")
			}

			c.damage(before)
			err := errors.Join(pod.Cache.Check(t.Context(), []string{"alice"}, false))
			if got := pod.Stored("alice").Access.Reveal(); err != nil || got != "access-1" {
				t.Errorf("Redis has %q (%v)", got, err)
			}
			n, lostWrites := pod.Cache.TakeWriteBacks()
			counted := pod.Metric(fmt.Sprintf("write_backs_total{found=%q}", c.found))
			if n != 1 || counted != 1 || lostWrites != c.lostWrites {
				t.Errorf("%d write-backs, %v in the metric, lost writes %v", n, counted, lostWrites)
			}
		})
	}
}

func TestCheckTakesOtherPodsChangesInOneRoundTrip(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod, other := storerig.NewPod(t, r), storerig.NewPod(t, r)
	for _, user := range []string{"alice", "bob", "carol"} {
		pod.Put(user, storerig.Fresh(user))
	}
	other.Put("alice", storerig.Fresh("new"))
	testrig.Must(other.Editor.Delete(t.Context(), "bob"))
	pod.DB.Reads.Store(0)
	if err := errors.Join(pod.Cache.Check(t.Context(), pod.Cache.Users(), false)); err != nil || pod.DB.Reads.Load() != 1 {
		t.Errorf("%d reads, %v", pod.DB.Reads.Load(), err)
	}
	if got := pod.Cache.Record("alice").Access.Reveal(); got != "new" {
		t.Errorf("alice has %q", got)
	}

	r.Do("FLUSHALL")
	if err := errors.Join(pod.Cache.Check(t.Context(), pod.Cache.Users(), false)); err != nil || !pod.Stored("bob").History.Deleted {
		t.Errorf("bob's deletion was not written back (%v)", err)
	}
}

func TestUnsavedTokensAreServedAndNeverEvictedUntilRedisTakesThem(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t), withSize(1))
	spent := pod.Put("alice", storerig.Fresh("spent"))
	pod.DB.FailWrites.Store(true)
	if _, err := pod.Cache.Save(t.Context(), "alice", refreshed(spent)); !records.Unavailable(err) {
		t.Fatalf("got %v", err)
	}
	pod.DB.FailWrites.Store(false)

	pod.Put("bob", storerig.Fresh("b"))
	wantToken(t, pod, "bob", "b")
	pod.Cache.Observe("alice", spent, pod.Time.Uptime())
	pod.Time.Advance(2 * storerig.CacheTTL)
	wantToken(t, pod, "alice", "refreshed")
	if got := pod.Cache.Unsaved(); !slices.Equal(got, []string{"alice"}) || pod.Metric("unsaved_grants") != 1 {
		t.Errorf("unsaved: %v", got)
	}

	testrig.Must(pod.Cache.Sync(t.Context(), "alice"))
	if pod.Stored("alice").Access.Reveal() != "refreshed" || len(pod.Cache.Unsaved()) != 0 || pod.Metric("unsaved_grants") != 0 {
		t.Error("the tokens are still unsaved")
	}
}

func TestRefreshedTokensOutliveAnUnreadableRecord(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r)
	spent := pod.Put("alice", storerig.Fresh("spent"))
	r.Do("SET", "grant:{alice}", "not JSON")
	if _, err := pod.Cache.Save(t.Context(), "alice", refreshed(spent)); err == nil || len(pod.Cache.Unsaved()) != 1 {
		t.Errorf("the tokens count as saved (%v)", err)
	}
	wantToken(t, pod, "alice", "refreshed")
}

func TestSaveDoesNotUndoADeletion(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod, other := storerig.NewPod(t, r), storerig.NewPod(t, r)
	spent := pod.Put("alice", storerig.Fresh("spent"))
	testrig.Must(other.Editor.Delete(t.Context(), "alice"))
	stored := testrig.Must(pod.Cache.Save(t.Context(), "alice", refreshed(spent)))
	if !stored.Empty() || !pod.Cache.Record("alice").Empty() || len(pod.Cache.Unsaved()) != 0 {
		t.Errorf("got %+v", stored)
	}
}

func TestReadThatFinishesLateDoesNotReplaceANewerOne(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	older := pod.Put("alice", storerig.Fresh("a"))
	newer := *older
	newer.Failures = 1
	now := pod.Time.Uptime()
	pod.Cache.Observe("alice", &newer, now+time.Second)
	pod.Cache.Observe("alice", older, now)
	if pod.Cache.Record("alice").Failures != 1 {
		t.Error("the older read won")
	}
}

func TestWrittenGrantsAreEvictedFirstAndThenTheLeastRecentlyRequested(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod, other := storerig.NewPod(t, r, withSize(2)), storerig.NewPod(t, r)
	for _, user := range []string{"a", "b", "c"} {
		other.Put(user, storerig.Fresh(user))
	}
	pod.Put("written", storerig.Fresh("w"))
	for _, step := range []struct{ request, cached string }{
		{"a", "[a written]"},
		{"unknown", "[a written]"},
		{"b", "[a b]"},
		{"a", "[a b]"},
		{"c", "[a c]"},
	} {
		_, _ = pod.Tokens.Token(t.Context(), step.request)
		if got := fmt.Sprint(pod.Cache.Users()); got != step.cached {
			t.Errorf("after a request for %s: got %s, want %s", step.request, got, step.cached)
		}
	}
}

func TestDeletionsLeavesOutUsersWhoWereEvictedOrHaveConnectedAgain(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t), withSize(2))
	for _, user := range []string{"evicted", "connected", "deleted"} {
		pod.Put(user, storerig.Fresh("a"))
		testrig.Must(pod.Editor.Delete(t.Context(), user))
	}
	pod.Put("connected", storerig.Fresh("b"))
	if got := fmt.Sprint(pod.Cache.Deletions(), pod.Cache.Grants()); got != "[deleted] [connected]" {
		t.Errorf("the deletions and the grants are %s", got)
	}
}
