// Package upkeep does the work on grants that no request asks for.
//
//   - A [Sweeper] refreshes the grants that are due.
//   - A [Watcher] compares this pod's cache with Redis, and has what Redis has lost written back.
//   - A [Repairer] rebuilds the index from the records.
//   - An [Announcer] delivers an event for each grant that comes to need reauthorization.
//   - [Rekey] encrypts every record with the current key.
//
// Pods share the sweep and the events through the queues of the index. A pod claims
// a user by moving their time in a queue into the future. If it then finishes the
// work, the record is indexed anew. If it dies, the user simply falls due again.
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

// maxWorkers bounds how many grants, and how many events, one pod works on at once.
const maxWorkers = 4

// An Index is the part of Redis that finds users by time, and counts them.
type Index interface {
	// Claim returns up to limit users whose times in the queue are no later than
	// cutoff, and moves them to the time until so that no other pod gets them.
	Claim(ctx context.Context, q records.Queue, cutoff, until time.Time, limit int) ([]string, error)
	// Move gives a user who is in the queue another time.
	Move(ctx context.Context, q records.Queue, user string, to time.Time) error
	// Count returns the numbers of users in the index.
	Count(ctx context.Context) (records.Counts, error)
	// ListDeletions returns the users whose grants were deleted most recently, with the latest last.
	ListDeletions(ctx context.Context) ([]string, error)
	// ScanIndex returns the next page of the users in the index. Cursor 0 is both the start and the end.
	ScanIndex(ctx context.Context, cursor uint64) (users []string, next uint64, err error)
}

// Deps are the dependencies that the kinds of upkeep have in common.
type Deps struct {
	Records *records.Records
	Index   Index
	Leases  lease.DB
	Sched   sched.Scheduler
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// claim claims up to limit users from a queue, for as long as a lease lasts.
func (d Deps) claim(ctx context.Context, q records.Queue, cutoff time.Time, limit int) ([]string, error) {
	return d.Index.Claim(ctx, q, cutoff, cutoff.Add(lease.TTL), limit)
}

// updateGrantsGauge sets the gauge of grants from the index.
func (d Deps) updateGrantsGauge(ctx context.Context) error {
	counts, err := d.Index.Count(ctx)
	if err != nil {
		return err
	}
	SetGrantsGauge(d.Metrics, counts)
	return nil
}

// SetGrantsGauge sets the gauge of grants by state.
func SetGrantsGauge(m *metrics.Metrics, counts records.Counts) {
	active := counts.All - counts.Failing - counts.NeedsReauth
	m.Grants.WithLabelValues(string(grant.Active)).Set(float64(active))
	m.Grants.WithLabelValues(string(grant.RefreshFailing)).Set(float64(counts.Failing))
	m.Grants.WithLabelValues(string(grant.NeedsReauthorization)).Set(float64(counts.NeedsReauth))
}
