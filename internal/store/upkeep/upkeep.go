// Package upkeep is the work on grants that no request asks for: the sweep, the
// watch over what Redis loses, the repair scan, events and rekeying.
package upkeep

import (
	"context"
	"log/slog"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/metrics"
)

// workers bounds how many grants or events one pod works on at once.
const workers = 4

// An Index is the part of Redis that finds users by time, and counts them.
type Index interface {
	// Claim takes up to limit users that were due at cutoff, and puts them off
	// until then so that no other pod gets them.
	Claim(ctx context.Context, q records.Queue, cutoff, until time.Time, limit int) ([]string, error)
	// Move gives a user who is in the queue another time.
	Move(ctx context.Context, q records.Queue, user string, to time.Time) error
	Count(ctx context.Context) (records.Counts, error)
	// Filed takes one step through the users in the index. Cursor 0 is both its start and its end.
	Filed(ctx context.Context, cursor uint64) (users []string, next uint64, err error)
}

// Tools are what each kind of upkeep works with.
type Tools struct {
	Records *records.Records
	Index   Index
	Leases  lease.DB
	Sched   sched.Scheduler
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// claim takes users from a queue. If the reply or the pod is lost, they simply fall due again.
func (t Tools) claim(ctx context.Context, q records.Queue, cutoff time.Time, limit int) ([]string, error) {
	return t.Index.Claim(ctx, q, cutoff, cutoff.Add(lease.Life), limit)
}

// countGrants sets the grants gauge.
func (t Tools) countGrants(ctx context.Context) error {
	n, err := t.Index.Count(ctx)
	if err == nil {
		t.ShowCounts(n)
	}
	return err
}

// ShowCounts sets the grants gauge to n.
func (t Tools) ShowCounts(n records.Counts) {
	t.Metrics.Grants.WithLabelValues(string(grant.Active)).Set(float64(n.All - n.Failing - n.Marked))
	t.Metrics.Grants.WithLabelValues(string(grant.RefreshFailing)).Set(float64(n.Failing))
	t.Metrics.Grants.WithLabelValues(string(grant.NeedsReauthorization)).Set(float64(n.Marked))
}
