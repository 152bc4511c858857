package redisdb

import (
	"context"
	"strconv"
	"time"

	"harvest-proxy/internal/store/lease"
)

// Leases is the locks on refreshes, on events and on the repair scan.
type Leases struct{ *conn }

func (db Leases) jobKeys(job lease.Job) []string {
	switch {
	case job == lease.Repair:
		return []string{db.indexKey("repair")}
	case job.Event:
		return []string{db.indexKey("delivering:" + job.User)}
	}
	return []string{db.leaseKey(job.User)}
}

// Take implements lease.DB.
func (db Leases) Take(ctx context.Context, job lease.Job, owner string, life time.Duration) (lease.Status, error) {
	status, err := db.run(ctx, takeScript, db.jobKeys(job), owner, strconv.FormatInt(life.Milliseconds(), 10))
	return lease.Status(status), err
}

// Release implements lease.DB.
func (db Leases) Release(ctx context.Context, job lease.Job, owner string) error {
	_, err := db.run(ctx, releaseScript, db.jobKeys(job), owner)
	return err
}
