package redisdb

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/test/testrig"
)

// The tests spell out the keys, since pods of other releases and other applications share them.
const (
	aliceRecord  = "test:grant:{alice}"
	aliceHistory = "test:history:{alice}"
	aliceLease   = "test:lease:{alice}"
)

// newDB makes the test parallel, and gives it a Redis of its own.
func newDB(t *testing.T) (DB, *testrig.Redis) {
	t.Helper()
	t.Parallel()
	server := testrig.RealRedis(t)
	return New(Config{Redis: server.NewClient(), Prefix: "test:"}), server
}

func raw(record, history string) grant.Raw {
	return grant.Raw{Record: secret.New(record), History: history}
}

// wantValue checks a key's value, with "" for no key.
func wantValue(t *testing.T, server *testrig.Redis, key, want string) {
	t.Helper()
	if got := server.Client.Get(t.Context(), key).Val(); got != want {
		t.Errorf("%s holds %q, want %q", key, got, want)
	}
}

// wantTTL checks that a key has just been given a time to live.
func wantTTL(t *testing.T, server *testrig.Redis, key string, want time.Duration) {
	t.Helper()
	if got := server.Client.PTTL(t.Context(), key).Val(); got > want || got < want-time.Minute {
		t.Errorf("%s expires in %v, want %v", key, got, want)
	}
}

func wantUnavailable(t *testing.T, err error, advice string) {
	t.Helper()
	if !problem.Is(err, problem.StoreUnavailable) || !strings.Contains(err.Error(), advice) {
		t.Errorf("got %v, want store_unavailable with %q", err, advice)
	}
}

func TestReadReturnsEachUsersKeysAndRedisTime(t *testing.T) {
	db, server := newDB(t)
	server.Do("MSET", aliceRecord, "record", aliceHistory, "history", aliceLease, "owner")
	for _, users := range [][]string{{"alice"}, {"alice", "nobody"}} {
		// A restarted Redis has forgotten the scripts.
		server.Do("SCRIPT", "FLUSH")
		before := time.Now().Truncate(time.Microsecond)
		values := testrig.Must(db.Read(t.Context(), users...))
		alice := values[0]
		if alice.Raw != raw("record", "history") || !alice.Leased || alice.Err != nil {
			t.Errorf("alice: got %+v", alice)
		}
		if alice.At.Before(before) || alice.At.After(time.Now()) {
			t.Errorf("the time %v is not that of the call", alice.At)
		}
		for _, nobody := range values[1:] {
			if nobody.Raw != raw("", "") || nobody.Leased || nobody.Err != nil {
				t.Errorf("nobody: got %+v", nobody)
			}
		}
	}
}

func TestAKeyOfTheWrongTypeFailsOnlyItsOwnUser(t *testing.T) {
	db, server := newDB(t)
	server.Do("HSET", aliceRecord, "field", "value")
	server.Do("SET", "test:grant:{bob}", "record")
	values := testrig.Must(db.Read(t.Context(), "alice", "bob"))
	if !problem.Is(values[0].Err, problem.GrantUnreadable) || values[1].Raw != raw("record", "") {
		t.Errorf("got %+v", values)
	}
	_, err := db.Swap(t.Context(), records.Change{User: "alice", New: raw("record", "history")})
	if !problem.Is(err, problem.GrantUnreadable) {
		t.Errorf("a swap got %v", err)
	}
}

func TestSwapWritesOnlyOverWhatWasRead(t *testing.T) {
	db, server := newDB(t)
	change := records.Change{User: "alice", Old: raw("r1", "h1"), New: raw("r2", "h2")}
	for _, row := range []struct {
		name, record, history string
		want                  bool
	}{
		{"nothing has changed", "r1", "h1", true},
		{"the call is sent again", "r2", "h2", true},
		{"the record has changed", "other", "h1", false},
		{"the history has changed", "r1", "other", false},
		{"only the record is the new one", "r2", "h1", false},
	} {
		server.Do("MSET", aliceRecord, row.record, aliceHistory, row.history)
		swapped := testrig.Must(db.Swap(t.Context(), change))
		if swapped != row.want {
			t.Errorf("%s: swapped is %v", row.name, swapped)
		}
		want := raw(row.record, row.history)
		if row.want {
			want = change.New
		}
		wantValue(t, server, aliceRecord, want.Record.Reveal())
		wantValue(t, server, aliceHistory, want.History)
	}
}

func TestAHistoryExpiresOnlyWhileItsRecordIsDeleted(t *testing.T) {
	db, server := newDB(t)
	server.Do("MSET", aliceRecord, "r1", aliceHistory, "h1")
	testrig.Must(db.Swap(t.Context(), records.Change{User: "alice", Old: raw("r1", "h1"), New: raw("", "deleted")}))
	if server.Client.Exists(t.Context(), aliceRecord).Val() != 0 {
		t.Error("the record is still there")
	}
	wantTTL(t, server, aliceHistory, records.DeletionTTL)

	testrig.Must(db.Swap(t.Context(), records.Change{User: "alice", Old: raw("", "deleted"), New: raw("r2", "h2")}))
	if ttl := server.Client.PTTL(t.Context(), aliceHistory).Val(); ttl != -1 {
		t.Errorf("the history of a stored record expires in %v", ttl)
	}
}

func TestSwapAllReportsEachChangeOnItsOwn(t *testing.T) {
	db, server := newDB(t)
	server.Do("SET", "test:grant:{bob}", "newer")
	server.Do("HSET", "test:grant:{carol}", "field", "value")
	var changes []records.Change
	for _, user := range []string{"bob", "carol", "alice"} {
		changes = append(changes, records.Change{User: user, New: raw("record", "history")})
	}
	want := []records.WriteResult{{}, {Err: errWrongType}, {Written: true}}
	if got := db.SwapAll(t.Context(), changes); !slices.Equal(got, want) {
		t.Errorf("got %v", got)
	}
	wantValue(t, server, aliceRecord, "record")
	wantValue(t, server, "test:grant:{bob}", "newer")
}

func TestDeleteRemovesARecordOfAnyTypeEvenFromAFullRedis(t *testing.T) {
	db, server := newDB(t)
	server.Do("HSET", aliceRecord, "field", "value")
	server.Do("CONFIG", "SET", "maxmemory", "1")
	if existed := testrig.Must(db.Delete(t.Context(), "alice", "deleted")); !existed {
		t.Error("the record was not found")
	}
	wantValue(t, server, aliceHistory, "deleted")
	wantTTL(t, server, aliceHistory, records.DeletionTTL)

	server.Do("CONFIG", "SET", "maxmemory", "0")
	if existed := testrig.Must(db.Delete(t.Context(), "alice", "deleted")); existed {
		t.Error("the record was found a second time")
	}
}

func TestScanFindsEveryUserOfItsOwnPrefixAndNoOther(t *testing.T) {
	t.Parallel()
	server := testrig.RealRedis(t)
	const prefix = `a*[b]?\:`
	db := New(Config{Redis: server.Client, Prefix: prefix})
	command := []string{"MSET", "aXbY:grant:{stranger}", "record", prefix + "history:{deleted}", "history"}
	var want []string
	for i := range 3 * pageSize {
		want = append(want, fmt.Sprintf("user%04d", i))
		command = append(command, prefix+"grant:{"+want[i]+"}", "record")
	}
	server.Do(command...)

	var got []string
	var at records.Position
	for {
		users, next, err := db.Scan(t.Context(), at)
		if err != nil {
			t.Fatal(err)
		}
		got = append(got, users...)
		at = next
		if at == (records.Position{}) {
			break
		}
	}
	slices.Sort(got)
	got = slices.Compact(got)
	if !slices.Equal(got, want) {
		t.Errorf("got %d users, want %d", len(got), len(want))
	}
}

func TestADurableWriteFailsUnlessReplicasConfirmIt(t *testing.T) {
	t.Parallel()
	server := testrig.RealRedis(t)
	db := New(Config{Redis: server.NewClient(), Prefix: "test:", WaitReplicas: 1})
	change := records.Change{User: "alice", New: raw("record", "history")}
	durable := records.Change{User: "bob", New: raw("record", "history"), Durable: true}
	results := db.SwapAll(t.Context(), []records.Change{change, durable})
	if !results[0].Written || results[1].Written {
		t.Errorf("SwapAll gives %v, though no replica has confirmed the second write", results)
	}
	wantUnavailable(t, results[1].Err, "Too few")
	if !testrig.Must(db.Swap(t.Context(), change)) {
		t.Error("a write that need not be durable failed")
	}

	change.Durable = true
	_, err := db.Swap(t.Context(), change)
	wantUnavailable(t, err, "Too few")

	server.Do("ACL", "SETUSER", "default", "-wait")
	_, err = db.Swap(t.Context(), change)
	wantUnavailable(t, err, "refuses WAIT")
	_, err = db.Delete(t.Context(), "alice", "deleted")
	wantUnavailable(t, err, "refuses WAIT")
	wantUnavailable(t, db.Probe(t.Context(), "test:probe"), "refuses WAIT")
}

func TestADurableWriteIsOnTheReplicaWhenItReturns(t *testing.T) {
	if testing.Short() {
		t.Skip("a replica takes a second or two to follow")
	}
	t.Parallel()
	primary := testrig.RealRedis(t)
	replica := testrig.Replica(t, primary)
	db := New(Config{Redis: primary.NewClient(), Prefix: "test:", WaitReplicas: 1})
	change := records.Change{User: "alice", New: raw("record", "history"), Durable: true}
	if !testrig.Must(db.Swap(t.Context(), change)) {
		t.Error("it was not swapped")
	}
	wantValue(t, replica, aliceRecord, "record")

	change.New = raw("other", "other")
	if testrig.Must(db.Swap(t.Context(), change)) {
		t.Error("it was swapped over what it had not read")
	}

	change.User = "bob"
	if result := db.SwapAll(t.Context(), []records.Change{change})[0]; !result.Written {
		t.Errorf("SwapAll gives %v", result)
	}
	wantValue(t, replica, "test:grant:{bob}", "other")
}

func TestProbeLeavesNoKeyAndNoticesADeniedCommand(t *testing.T) {
	db, server := newDB(t)
	if err := db.Probe(t.Context(), "test:probe"); err != nil {
		t.Fatal(err)
	}
	if keys := server.Client.DBSize(t.Context()).Val(); keys != 0 {
		t.Errorf("%d keys are left", keys)
	}
	server.Do("ACL", "SETUSER", "default", "-zrangebyscore")
	wantUnavailable(t, db.Probe(t.Context(), "test:probe"), "ACL")
}

type counter struct {
	prometheus.Counter
	n int
}

func (c *counter) Inc() { c.n++ }

func TestAHungRedisIsCountedAsAnErrorButACancelledCallIsNot(t *testing.T) {
	t.Parallel()
	server := testrig.RealRedis(t)
	var failures counter
	db := New(Config{Redis: server.NewClient(), Errors: &failures})

	cancelled, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := db.Read(cancelled, "alice"); !errors.Is(err, records.ErrClosed) || failures.n != 0 {
		t.Errorf("a cancelled call got %v, and %d were counted", err, failures.n)
	}

	server.Freeze()
	defer server.Thaw()
	short, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err := db.Read(short, "alice")
	wantUnavailable(t, err, "not answering")
	if failures.n != 1 {
		t.Errorf("%d failures were counted, want 1", failures.n)
	}
}
