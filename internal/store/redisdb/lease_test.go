package redisdb

import (
	"testing"
	"time"

	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/test/testrig"
)

func TestALeaseHasOneOwnerUntilItIsReleasedOrExpires(t *testing.T) {
	db, server := newDB(t)
	job := lease.Job{User: "alice"}
	acquire := func(owner string, ttl time.Duration, want lease.Status) {
		t.Helper()
		if got := testrig.Must(db.AcquireLease(t.Context(), job, owner, ttl)); got != want {
			t.Errorf("%s got the status %d, want %d", owner, got, want)
		}
	}
	release := func(owner string) {
		t.Helper()
		if err := db.ReleaseLease(t.Context(), job, owner); err != nil {
			t.Fatal(err)
		}
	}

	acquire("first", time.Hour, lease.Acquired)
	acquire("second", 3*time.Hour, lease.Refused)
	wantTTL(t, server, aliceLease, time.Hour)
	acquire("first", 2*time.Hour, lease.Renewed)
	wantTTL(t, server, aliceLease, 2*time.Hour)

	release("second")
	wantValue(t, server, aliceLease, "first")
	release("first")
	acquire("second", time.Millisecond, lease.Acquired)

	testrig.Eventually(t, "the lease expires", func() bool { return server.Client.Exists(t.Context(), aliceLease).Val() == 0 })
	acquire("first", time.Hour, lease.Acquired)
}

func TestEachJobHasALeaseOfItsOwn(t *testing.T) {
	db, server := newDB(t)
	for key, job := range map[string]lease.Job{
		aliceLease:                      {User: "alice"},
		"test:lease:{bob}":              {User: "bob"},
		"test:{index}:delivering:alice": {User: "alice", Event: true},
		"test:{index}:repair":           lease.Repair,
	} {
		testrig.Must(db.AcquireLease(t.Context(), job, "owner of "+key, time.Hour))
		wantValue(t, server, key, "owner of "+key)
	}
}
