// Package lease keeps pods from doing the same job at once. No save depends on
// still holding a lease.
package lease

import (
	"context"
	"time"

	"harvest-proxy/internal/store/sched"
)

// Life is how long a lease, or any other claim of a pod's, lasts after its last renewal.
const Life = 15 * time.Second

// A Job is what a lease is for: the refresh of one user's grant, the delivery of their event, or else Repair.
type Job struct {
	User  string
	Event bool
}

// Repair is the job of making the repair scan.
var Repair = Job{}

// A Status is what came of asking for a lease.
type Status int

// The statuses.
const (
	Refused Status = iota
	Taken
	Renewed
)

// A DB is the part of Redis that holds the leases.
type DB interface {
	// Take takes a lease that is free, or renews it for its owner.
	Take(ctx context.Context, job Job, owner string, life time.Duration) (Status, error)
	// Release gives up a lease, unless it has passed to another owner.
	Release(ctx context.Context, job Job, owner string) error
}

// A Lease is one owner's claim on a job.
type Lease struct {
	db    DB
	sched sched.Scheduler
	job   Job
	owner string
	life  time.Duration
}

// New returns a lease that has not been taken yet.
func New(db DB, s sched.Scheduler, job Job, life time.Duration) Lease {
	return Lease{db: db, sched: s, job: job, owner: s.NewID(), life: life}
}

// Take takes the lease, or renews it.
func (l Lease) Take(ctx context.Context) (Status, error) {
	return l.db.Take(ctx, l.job, l.owner, l.life)
}

// Keep renews the lease until ctx ends. A lease thus outlasts a slow job, yet
// soon frees itself from a pod that was killed.
func (l Lease) Keep(ctx context.Context) {
	for sched.Sleep(ctx, l.sched, l.life/5) {
		// A renewal that fails is made up for by the next. One that was cut off could land after the release.
		_, _ = l.Take(context.WithoutCancel(ctx))
	}
}

// Release gives the lease up.
func (l Lease) Release(ctx context.Context) {
	// If this fails, the lease runs out by itself.
	_ = l.db.Release(ctx, l.job, l.owner)
}
