package tokenstore

import (
	"context"
	"sync"
	"time"

	"harvest-proxy/internal/problem"
)

// sweepsPerRepair makes the repair scan hourly at the default sweep interval.
const sweepsPerRepair = 120

// keepRepaired competes to be the pod that makes the repair scan. That pod scans
// as soon as it gets the job, which covers a fleet's start, a pod that died in
// mid-scan and a Redis that was away, and rarely after that.
func (s *Store) keepRepaired(ctx context.Context, interval time.Duration) {
	job := s.newLease(s.indexKey("repair"), max(3*interval, s.timing.lease))
	var held bool
	var next time.Time
	for {
		status, err := job.take(ctx)
		if err == nil {
			held = status != leaseRefused
		}
		if status == leaseTaken || status == leaseRenewed && !time.Now().Before(next) {
			next = time.Time{}
			if err := s.repairHolding(ctx, job); err == nil {
				next = time.Now().Add(sweepsPerRepair * interval)
			} else if ctx.Err() == nil {
				s.cfg.Log.Warn("repair scan failed", "error", err)
			}
		}
		if !sleep(ctx, interval) {
			break
		}
	}
	if held {
		job.release()
	}
}

func (s *Store) repairHolding(ctx context.Context, job lease) error {
	var renewing sync.WaitGroup
	defer renewing.Wait()
	scanning, done := context.WithCancel(ctx)
	defer done()
	renewing.Go(func() { job.renew(scanning) })

	grants, unreadable, err := s.indexRecords(ctx)
	if err != nil {
		return err
	}
	if err := s.pruneIndex(ctx); err != nil {
		return err
	}
	if err := s.countGrants(ctx); err != nil {
		return err
	}
	s.cfg.Log.Info("repair scan finished", "grants", grants, "unreadable", unreadable)
	return nil
}

// indexRecords adopts and indexes every record.
func (s *Store) indexRecords(ctx context.Context) (grants, unreadable int, err error) {
	err = s.eachPage(ctx, func(page []found) error {
		var entries []indexEntry
		for i := range page {
			if f := &page[i]; f.err == nil {
				entries = append(entries, indexEntry{f.user, &f.record})
			} else {
				unreadable++
			}
		}
		grants += len(entries)
		s.index(ctx, entries...)
		for i := range page {
			if f := &page[i]; f.err == nil {
				s.adopt(ctx, f.user, &f.stored)
			}
		}
		return nil
	})
	return grants, unreadable, err
}

// pruneIndex drops the users whose records were deleted behind the proxy's back.
func (s *Store) pruneIndex(ctx context.Context) error {
	var cursor uint64
	for {
		pairs, err := ask(ctx, s, func(ctx context.Context) (pairs []string, err error) {
			pairs, cursor, err = s.cfg.Redis.ZScan(ctx, s.indexKey("due"), cursor, "", pageSize).Result()
			return pairs, err
		})
		if err != nil {
			return err
		}
		var users []string
		for i := 0; i < len(pairs); i += 2 {
			users = append(users, pairs[i])
		}
		values, err := s.getAll(ctx, users)
		if err != nil {
			return err
		}
		var gone []indexEntry
		for i, value := range values {
			if problem.Is(s.explain(value.Err()), problem.NotConnected) {
				gone = append(gone, indexEntry{user: users[i]})
			}
		}
		s.index(ctx, gone...)
		if cursor == 0 {
			return nil
		}
	}
}
