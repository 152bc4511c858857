package redisdb

import (
	"context"
	"strconv"
	"time"

	"harvest-proxy/internal/store/lease"
)

// Leases stores the locks on refreshes, on events and on the repair scan.
type Leases struct{ *client }

func (db Leases) jobKeys(job lease.Job) []string {
	switch {
	case job == lease.Repair:
		return []string{db.indexKey("repair")}
	case job.Event:
		return []string{db.indexKey("delivering:" + job.User)}
	}
	return []string{db.leaseKey(job.User)}
}

// AcquireLease implements lease.DB.
func (db Leases) AcquireLease(ctx context.Context, job lease.Job, owner string, ttl time.Duration) (lease.Status, error) {
	status, err := db.runInt(ctx, acquireScript, db.jobKeys(job), owner, strconv.FormatInt(ttl.Milliseconds(), 10))
	return lease.Status(status), err
}

// ReleaseLease implements lease.DB.
func (db Leases) ReleaseLease(ctx context.Context, job lease.Job, owner string) error {
	_, err := db.runInt(ctx, releaseScript, db.jobKeys(job), owner)
	return err
}
