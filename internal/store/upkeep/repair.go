package upkeep

import (
	"context"
	"slices"
	"time"

	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// sweepsPerRepair makes the repair scan hourly at the default sweep interval.
const sweepsPerRepair = 120

// A Repairer makes the repair scan, which rebuilds the index from the records.
type Repairer struct {
	Deps
	// Interval is the sweep interval.
	Interval time.Duration
}

// Run competes with the other pods for the lease on the repair scan, until ctx ends.
//
// The pod that acquires the lease scans at once. That covers the start of the first pod,
// a pod that died in mid-scan, and a Redis that was away. For as long as the pod then
// keeps the lease, it scans once in sweepsPerRepair intervals.
func (r *Repairer) Run(ctx context.Context) {
	repairLease := lease.New(r.Leases, r.Sched, lease.Repair, max(3*r.Interval, lease.TTL))
	var holdsLease bool
	var nextScan time.Duration // an uptime
	for {
		status, err := repairLease.Acquire(ctx)
		if err == nil {
			holdsLease = status != lease.Refused
		}
		scanDue := status == lease.Renewed && r.Sched.Uptime() >= nextScan
		if status == lease.Acquired || scanDue {
			nextScan = r.scanWithLease(ctx, repairLease)
		}
		if !sched.Sleep(ctx, r.Sched, r.Interval) {
			break
		}
	}
	if holdsLease {
		repairLease.Release(context.WithoutCancel(ctx))
	}
}

// scanWithLease makes one scan, and renews the lease meanwhile. It returns the uptime at which
// the next scan is due, which after a failure is at once.
func (r *Repairer) scanWithLease(ctx context.Context, repairLease lease.Lease) (nextScan time.Duration) {
	renewCtx, stopRenewing := context.WithCancel(ctx)
	var renewing sched.WaitGroup
	renewing.Go(r.Sched, func() { repairLease.KeepAlive(renewCtx) })
	err := r.Scan(ctx)
	stopRenewing()
	renewing.Wait(context.WithoutCancel(ctx), r.Sched)

	if err != nil {
		if ctx.Err() == nil {
			r.Log.Warn("repair scan failed", "error", err)
		}
		return 0
	}
	return r.Sched.Uptime() + sweepsPerRepair*r.Interval
}

// Scan makes one repair scan. It reads each grant three times, in batches of about 250: to index it, to see
// that it has not changed meanwhile, and to find the users in the index whose records are gone.
func (r *Repairer) Scan(ctx context.Context) error {
	grants, unreadable, err := r.indexRecords(ctx)
	if err != nil {
		return err
	}
	if err := r.pruneIndex(ctx); err != nil {
		return err
	}
	if err := r.updateGrantsGauge(ctx); err != nil {
		return err
	}
	r.Log.Info("repair scan finished", "grants", grants, "unreadable", unreadable)
	return nil
}

// indexRecords indexes and adopts every record, and counts them.
func (r *Repairer) indexRecords(ctx context.Context) (grants, unreadable int, err error) {
	err = r.Records.EachPage(ctx, func(page []*records.Stored) error {
		r.Records.UpdateIndex(ctx, page...)
		for _, stored := range page {
			if stored.Err != nil {
				unreadable++
				continue
			}
			grants++
			r.Records.Adopt(ctx, stored)
		}
		return nil
	})
	return grants, unreadable, err
}

// pruneIndex removes from the index the users whose records another program has deleted.
func (r *Repairer) pruneIndex(ctx context.Context) error {
	var cursor uint64
	for {
		users, next, err := r.Index.ScanIndex(ctx, cursor)
		if err != nil {
			return err
		}
		page, err := r.Records.ReadAll(ctx, users...)
		if err != nil {
			return err
		}
		hasRecord := func(stored *records.Stored) bool { return stored.Err != nil || !stored.Empty() }
		deleted := slices.DeleteFunc(page, hasRecord)
		r.Records.UpdateIndex(ctx, deleted...)
		for _, stored := range deleted {
			r.Records.Adopt(ctx, stored)
		}
		if next == 0 {
			return nil
		}
		cursor = next
	}
}
