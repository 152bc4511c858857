package redisdb

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/test/testrig"
)

func updateIndex(t *testing.T, db DB, entries ...records.IndexEntry) {
	t.Helper()
	if err := db.UpdateIndex(t.Context(), entries); err != nil {
		t.Fatal(err)
	}
}

// wantQueue checks a queue, which is written as "[USER SCORE USER SCORE]".
func wantQueue(t *testing.T, server *testrig.Redis, name, want string) {
	t.Helper()
	got := server.Client.Do(t.Context(), "ZRANGE", "test:{index}:"+name, 0, -1, "WITHSCORES").Val()
	if fmt.Sprint(got) != want {
		t.Errorf("%s holds %v, want %s", name, got, want)
	}
}

func TestTheIndexFollowsAGrantThroughItsStates(t *testing.T) {
	db, server := newDB(t)
	for _, row := range []struct {
		entry                 records.IndexEntry
		counts                records.Counts
		due, events, rechecks string
	}{
		{
			// A time is rounded up, so that the grant does not fall due early.
			entry:  records.IndexEntry{State: grant.Active, Due: time.UnixMilli(1000).Add(time.Nanosecond)},
			counts: records.Counts{All: 1},
			due:    "[alice 1001]", events: "[]", rechecks: "[]",
		},
		{
			entry:  records.IndexEntry{State: grant.RefreshFailing, Due: time.UnixMilli(2000)},
			counts: records.Counts{All: 1, Failing: 1},
			due:    "[alice 2000]", events: "[]", rechecks: "[]",
		},
		{
			entry:  records.IndexEntry{State: grant.NeedsReauthorization, Event: time.UnixMilli(3000), Recheck: time.UnixMilli(4000)},
			counts: records.Counts{All: 1, NeedsReauth: 1},
			due:    "[alice inf]", events: "[alice 3000]", rechecks: "[alice 4000]",
		},
		{
			// An event that is due at once leaves one alone that is waiting for a retry.
			entry:  records.IndexEntry{State: grant.NeedsReauthorization, Event: records.Immediately},
			counts: records.Counts{All: 1, NeedsReauth: 1},
			due:    "[alice inf]", events: "[alice 3000]", rechecks: "[]",
		},
		{due: "[]", events: "[]", rechecks: "[]"},
	} {
		row.entry.User = "alice"
		updateIndex(t, db, row.entry)
		if got := testrig.Must(db.Count(t.Context())); got != row.counts {
			t.Errorf("in the state %q, got %+v, want %+v", row.entry.State, got, row.counts)
		}
		wantQueue(t, server, "due", row.due)
		wantQueue(t, server, "events", row.events)
		wantQueue(t, server, "rechecks", row.rechecks)
	}
}

func TestADueUserIsClaimedOnceUntilTheClaimRunsOut(t *testing.T) {
	db, server := newDB(t)
	server.Do("ZADD", "test:{index}:due", "10", "a", "20", "b", "30", "c", "31", "d", "+inf", "never")
	for _, row := range []struct {
		cutoff int64
		limit  int
		want   []string
	}{
		{30, 2, []string{"a", "b"}},
		{30, 9, []string{"c"}},
		{30, 9, nil},
		{130, 9, []string{"d", "a", "b", "c"}},
	} {
		cutoff := time.UnixMilli(row.cutoff)
		got := testrig.Must(db.Claim(t.Context(), records.Due, cutoff, cutoff.Add(100*time.Millisecond), row.limit))
		if !slices.Equal(got, row.want) {
			t.Errorf("at %d, got %v, want %v", row.cutoff, got, row.want)
		}
	}
}

func TestMoveDoesNotBringBackAUserWhoHasLeftTheQueue(t *testing.T) {
	db, server := newDB(t)
	server.Do("ZADD", "test:{index}:events", "10", "alice")
	for _, user := range []string{"alice", "gone"} {
		if err := db.Move(t.Context(), records.Events, user, time.UnixMilli(50)); err != nil {
			t.Fatal(err)
		}
	}
	wantQueue(t, server, "events", "[alice 50]")
}

func TestWorkOnTheWholeIndexReachesBeyondOnePage(t *testing.T) {
	db, server := newDB(t)
	const count = 2*pageSize + 1
	var entries []records.IndexEntry
	for i := range count {
		user := fmt.Sprint("user", i)
		entries = append(entries, records.IndexEntry{User: user, State: grant.NeedsReauthorization, Recheck: time.UnixMilli(1000)})
	}
	updateIndex(t, db, entries...)

	if err := db.HastenRechecks(t.Context()); err != nil {
		t.Fatal(err)
	}
	if due := server.Client.ZCount(t.Context(), "test:{index}:rechecks", "0", "0").Val(); due != count {
		t.Errorf("%d rechecks are due at once, want %d", due, count)
	}

	seen := map[string]bool{}
	var cursor uint64
	for {
		users, next, err := db.ScanIndex(t.Context(), cursor)
		if err != nil {
			t.Fatal(err)
		}
		for _, user := range users {
			seen[user] = true
		}
		cursor = next
		if cursor == 0 {
			break
		}
	}
	if len(seen) != count || !seen["user0"] {
		t.Errorf("the scan found %d users, want %d", len(seen), count)
	}
}

func TestTheIndexListsOnlyTheLatestDeletions(t *testing.T) {
	db, server := newDB(t)
	now := time.Now()
	entries := []records.IndexEntry{{User: "long ago", Deleted: now.Add(-records.DeletionTTL - time.Hour)}, {User: "recent", Deleted: now}}
	updateIndex(t, db, entries...)
	if got := testrig.Must(db.ListDeletions(t.Context())); !slices.Equal(got, []string{"recent"}) {
		t.Errorf("got %v", got)
	}
	wantTTL(t, server, "test:{index}:deleted", records.DeletionTTL)

	entries = nil
	for i := range records.MaxDeletions {
		entries = append(entries, records.IndexEntry{User: fmt.Sprint("user", i), Deleted: now.Add(time.Duration(1+i) * time.Second)})
	}
	updateIndex(t, db, append(entries, records.IndexEntry{User: "user0", State: grant.Active})...)
	if got := testrig.Must(db.ListDeletions(t.Context())); len(got) != records.MaxDeletions-1 || got[0] != "user1" {
		t.Errorf("got %d users, from %s on", len(got), got[0])
	}
}
