package lease_test

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/test/sim"
)

// db is the simulation's Redis, which a contract test holds to the behaviour of the real one.
type db struct {
	mu     sync.Mutex
	memory *sim.Memory
	// AcquireLease fails before downUntil. It takes delay to reach Redis, and does so even if its caller has given up.
	downUntil time.Time
	delay     time.Duration
}

func newDB() *db { return &db{memory: sim.NewMemory(time.Now)} }

func (d *db) AcquireLease(ctx context.Context, job lease.Job, owner string, ttl time.Duration) (lease.Status, error) {
	if time.Now().Before(d.downUntil) {
		return lease.Refused, errors.New("down")
	}
	result := make(chan lease.Status, 1)
	time.AfterFunc(d.delay, func() {
		d.mu.Lock()
		defer d.mu.Unlock()
		status, _ := d.memory.AcquireLease(ctx, job, owner, ttl)
		result <- status
	})
	select {
	case status := <-result:
		return status, nil
	case <-ctx.Done():
		return lease.Refused, ctx.Err()
	}
}

func (d *db) ReleaseLease(ctx context.Context, job lease.Job, owner string) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.memory.ReleaseLease(ctx, job, owner)
}

var refreshAlice = lease.Job{User: "alice"}

func (d *db) newLease(job lease.Job) lease.Lease { return lease.New(d, sched.Real{}, job, lease.TTL) }

func wantStatus(t *testing.T, l lease.Lease, want lease.Status) {
	t.Helper()
	if got, err := l.Acquire(t.Context()); got != want || err != nil {
		t.Errorf("Acquire gives %v, %v, want %v", got, err, want)
	}
}

func TestAJobHasOneOwnerUntilItIsReleased(t *testing.T) {
	d := newDB()
	first := d.newLease(refreshAlice)
	second := d.newLease(refreshAlice)
	wantStatus(t, first, lease.Acquired)
	wantStatus(t, first, lease.Renewed)
	wantStatus(t, second, lease.Refused)
	for _, other := range []lease.Job{{User: "bob"}, {User: "alice", Event: true}, lease.Repair} {
		wantStatus(t, d.newLease(other), lease.Acquired)
	}
	first.Release(t.Context())
	wantStatus(t, second, lease.Acquired)
}

func TestAnExpiredLeasePassesOnAndItsOldOwnerCannotReleaseIt(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDB()
		first := d.newLease(refreshAlice)
		second := d.newLease(refreshAlice)
		wantStatus(t, first, lease.Acquired)
		time.Sleep(lease.TTL - time.Second)
		wantStatus(t, second, lease.Refused)
		time.Sleep(2 * time.Second)
		wantStatus(t, second, lease.Acquired)
		first.Release(t.Context())
		wantStatus(t, first, lease.Refused)
	})
}

func TestKeepAliveHoldsTheLeaseThroughFailedRenewalsUntilItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDB()
		owner := d.newLease(refreshAlice)
		rival := d.newLease(refreshAlice)
		wantStatus(t, owner, lease.Acquired)
		d.downUntil = time.Now().Add(10 * time.Second)
		ctx, cancel := context.WithCancel(t.Context())
		go owner.KeepAlive(ctx)

		time.Sleep(10 * time.Second)
		for range 60 {
			wantStatus(t, rival, lease.Refused)
			time.Sleep(time.Second)
		}
		cancel()
		time.Sleep(lease.TTL + time.Second)
		wantStatus(t, rival, lease.Acquired)
	})
}

func TestASlowRenewalCannotUndoTheReleaseThatFollowsKeepAlive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDB()
		owner := d.newLease(refreshAlice)
		wantStatus(t, owner, lease.Acquired)

		// The first renewal begins after 3 s, so it is under way when ctx ends.
		d.delay = 2 * time.Second
		ctx, cancel := context.WithTimeout(t.Context(), 4*time.Second)
		defer cancel()
		owner.KeepAlive(ctx)
		owner.Release(t.Context())
		wantStatus(t, d.newLease(refreshAlice), lease.Acquired)
	})
}
