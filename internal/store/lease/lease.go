// Package lease keeps pods from doing the same job at once.
//
// A lease is a lock in Redis that expires unless its owner renews it, so a pod
// that is killed blocks a job only briefly. A pod that is slow or cut off can
// therefore lose its lease without knowing it. For that reason no write depends
// on a lease: each is a compare-and-set of its own.
package lease

import (
	"context"
	"time"

	"harvest-proxy/internal/store/sched"
)

// TTL is how long a lease, or any other claim of a pod's, lasts after its last renewal.
const TTL = 15 * time.Second

// renewalsPerTTL is high enough for a lease to survive several failed renewals in a row.
const renewalsPerTTL = 5

// A Job is what a lease is for. With User alone, it is the refresh of that user's
// grant. With Event too, it is the delivery of that user's webhook event.
type Job struct {
	User  string
	Event bool
}

// Repair is the job of making the repair scan.
var Repair = Job{}

// A Status is the result of asking for a lease. The script in Redis returns these numbers.
type Status int

const (
	// Refused means that another owner has the lease.
	Refused Status = iota
	// Acquired means that the lease was free.
	Acquired
	// Renewed means that this owner had the lease already.
	Renewed
)

// A DB is the part of Redis that holds the leases.
type DB interface {
	// AcquireLease acquires a lease that is free, or renews it for its owner. It then lasts for ttl.
	AcquireLease(ctx context.Context, job Job, owner string, ttl time.Duration) (Status, error)
	// ReleaseLease frees a lease, unless it has passed to another owner.
	ReleaseLease(ctx context.Context, job Job, owner string) error
}

// A Lease is one owner's claim on a job.
type Lease struct {
	db    DB
	sched sched.Scheduler
	job   Job
	owner string
	ttl   time.Duration
}

// New returns a lease that has a new owner, and has not been acquired yet.
func New(db DB, s sched.Scheduler, job Job, ttl time.Duration) Lease {
	return Lease{db: db, sched: s, job: job, owner: s.NewID(), ttl: ttl}
}

// Acquire acquires the lease if it is free, or renews it. It does not wait for another owner.
func (l Lease) Acquire(ctx context.Context) (Status, error) {
	return l.db.AcquireLease(ctx, l.job, l.owner, l.ttl)
}

// KeepAlive renews the lease until ctx ends, so that it outlasts a slow job.
func (l Lease) KeepAlive(ctx context.Context) {
	for sched.Sleep(ctx, l.sched, l.ttl/renewalsPerTTL) {
		// A renewal is never cancelled, because it could then reach Redis after the
		// release and acquire the lease again. If it fails, the next one makes up for it.
		_, _ = l.Acquire(context.WithoutCancel(ctx))
	}
}

// Release frees the lease, unless it has passed to another owner.
func (l Lease) Release(ctx context.Context) {
	// If this fails, the lease expires by itself.
	_ = l.db.ReleaseLease(ctx, l.job, l.owner)
}
