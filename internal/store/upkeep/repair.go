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

// A Repairer rebuilds the index from the records.
type Repairer struct {
	Tools
	// Interval is the sweep's.
	Interval time.Duration
}

// Run competes to be the pod that makes the repair scan, until ctx ends. That pod
// scans as soon as it gets the job, which covers a fleet's start, a pod that died
// in mid-scan and a Redis that was away, and rarely after that.
func (r *Repairer) Run(ctx context.Context) {
	job := lease.New(r.Leases, r.Sched, lease.Repair, max(3*r.Interval, lease.Life))
	var held bool
	var next time.Duration
	for {
		status, err := job.Take(ctx)
		if err == nil {
			held = status != lease.Refused
		}
		if status == lease.Taken || status == lease.Renewed && r.Sched.Uptime() >= next {
			next = 0
			if err := r.scanHolding(ctx, job); err == nil {
				next = r.Sched.Uptime() + sweepsPerRepair*r.Interval
			} else if ctx.Err() == nil {
				r.Log.Warn("repair scan failed", "error", err)
			}
		}
		if !sched.Sleep(ctx, r.Sched, r.Interval) {
			break
		}
	}
	if held {
		job.Release(context.WithoutCancel(ctx))
	}
}

func (r *Repairer) scanHolding(ctx context.Context, job lease.Lease) error {
	var renewing sched.Group
	defer renewing.Wait(context.WithoutCancel(ctx), r.Sched)
	scanning, done := context.WithCancel(ctx)
	defer done()
	renewing.Go(r.Sched, func() { job.Keep(scanning) })
	return r.Scan(ctx)
}

// Scan makes one repair scan.
func (r *Repairer) Scan(ctx context.Context) error {
	grants, unreadable, err := r.indexRecords(ctx)
	if err != nil {
		return err
	}
	if err := r.pruneIndex(ctx); err != nil {
		return err
	}
	if err := r.countGrants(ctx); err != nil {
		return err
	}
	r.Log.Info("repair scan finished", "grants", grants, "unreadable", unreadable)
	return nil
}

// indexRecords adopts and indexes every record.
func (r *Repairer) indexRecords(ctx context.Context) (grants, unreadable int, err error) {
	err = r.Records.EachPage(ctx, func(page []*records.Stored) error {
		r.Records.File(ctx, page...)
		for _, found := range page {
			if found.Err != nil {
				unreadable++
				continue
			}
			grants++
			r.Records.Adopt(ctx, found)
		}
		return nil
	})
	return grants, unreadable, err
}

// pruneIndex drops the users whose records were deleted behind the proxy's back.
func (r *Repairer) pruneIndex(ctx context.Context) error {
	var cursor uint64
	for {
		users, next, err := r.Index.Filed(ctx, cursor)
		if err != nil {
			return err
		}
		page, err := r.Records.ReadAll(ctx, users...)
		if err != nil {
			return err
		}
		gone := slices.DeleteFunc(page, func(found *records.Stored) bool { return found.Err != nil || !found.Empty() })
		r.Records.File(ctx, gone...)
		for _, found := range gone {
			r.Records.Adopt(ctx, found)
		}
		if cursor = next; cursor == 0 {
			return nil
		}
	}
}
