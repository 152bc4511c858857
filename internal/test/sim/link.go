package sim

import (
	"context"
	"slices"
	"time"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
)

// A server is the simulated Redis.
type server struct {
	*Memory
	// Until these times it does not respond, refuses writes, and drops or repeats calls.
	downUntil, readOnlyUntil, flakyUntil time.Duration
	// latency is the least time that a round trip takes. Unless steady is set, some take much longer.
	latency time.Duration
	steady  bool
	// roundTrips counts the calls of all pods.
	roundTrips int
}

// A link is one pod's store.DB: the server, behind a network.
type link struct {
	*server
	process *process
	// The pod is cut off from the first of these times to the second.
	cutAt, cutUntil time.Duration
	// sharedWritesSeen is how many writes the shared state had had when the pod last saw it.
	sharedWritesSeen int
	// pool has an element for each free connection, besides those that are kept for calls with priority.
	pool chan struct{}
}

// A pod has as many connections as a real one by default, and gives a call as long.
const (
	poolSize    = 8
	callTimeout = time.Second
)

func newLink(s *server, p *process) *link {
	l := &link{server: s, process: p, pool: make(chan struct{}, poolSize)}
	for range poolSize {
		l.pool <- struct{}{}
	}
	return l
}

const reads, writes = false, true

// roundTrip makes one call to the server, with all that can happen to it on the way.
func roundTrip[T any](ctx context.Context, l *link, write bool, call func() (T, error)) (result T, err error) {
	p := l.process
	fail := func(after time.Duration) (T, error) {
		if p.Wait(ctx, nil, after); ctx.Err() != nil {
			return result, records.ErrClosed
		}
		return result, records.ErrUnavailable
	}
	if ctx.Err() != nil {
		return fail(0)
	}
	if !redisconn.HasPriority(ctx) {
		// The wait for a connection counts against the call's timeout.
		connected := fired(l.pool) || p.Wait(ctx, l.pool, callTimeout-l.latency)
		if !connected {
			return fail(0)
		}
		defer func() { l.pool <- struct{}{} }()
	}
	l.roundTrips++
	// Calls overtake each other, and now and then one is slow.
	p.sleep(l.latency/2 + p.between(0, 2*time.Millisecond))
	if !l.steady && p.chance(0.02) {
		p.sleep(p.between(0, 200*time.Millisecond))
	}
	switch {
	case p.now < l.downUntil, p.now < l.cutUntil:
		return fail(callTimeout)
	case write && p.now < l.readOnlyUntil:
		return fail(0)
	case p.now >= l.flakyUntil || p.chance(0.7):
		result, err = call()
		if !l.steady && p.chance(0.1) {
			p.sleep(p.between(0, 20*time.Millisecond))
		}
		if l.latency > 0 {
			p.sleep(l.latency / 2)
		}
		return result, err
	}
	switch p.random.IntN(4) {
	case 0:
		// The call is lost.
	case 1:
		// The response is lost.
		_, _ = call()
	case 2:
		// The call reaches Redis after the pod has given up on it.
		p.after(p.between(time.Second, 2*time.Second), func() { _, _ = call() })
	default:
		// The response is lost, and the client sends the call again.
		_, _ = call()
		p.sleep(p.between(0, 500*time.Millisecond))
		return call()
	}
	return fail(p.between(0, time.Second))
}

// writeOnly is roundTrip for a write that has no result.
func writeOnly(ctx context.Context, l *link, call func() error) error {
	_, err := roundTrip(ctx, l, writes, func() (struct{}, error) { return struct{}{}, call() })
	return err
}

func (l *link) Read(ctx context.Context, users ...string) ([]records.Value, error) {
	return roundTrip(ctx, l, reads, func() ([]records.Value, error) { return l.server.Read(ctx, users...) })
}

func (l *link) Swap(ctx context.Context, c records.Change) (bool, error) {
	return roundTrip(ctx, l, writes, func() (bool, error) { return l.server.Swap(ctx, c) })
}

func (l *link) SwapAll(ctx context.Context, changes []records.Change) []records.WriteResult {
	results, err := roundTrip(ctx, l, writes, func() ([]records.WriteResult, error) { return l.server.SwapAll(ctx, changes), nil })
	if err != nil {
		return slices.Repeat([]records.WriteResult{{Err: err}}, len(changes))
	}
	return results
}

func (l *link) Delete(ctx context.Context, user, history string) (bool, error) {
	return roundTrip(ctx, l, writes, func() (bool, error) { return l.server.Delete(ctx, user, history) })
}

func (l *link) Scan(ctx context.Context, at records.Position) ([]string, records.Position, error) {
	users, err := roundTrip(ctx, l, reads, func() ([]string, error) {
		users, _, err := l.server.Scan(ctx, at)
		return users, err
	})
	return users, records.Position{}, err
}

func (l *link) UpdateIndex(ctx context.Context, entries []records.IndexEntry) error {
	return writeOnly(ctx, l, func() error { return l.server.UpdateIndex(ctx, entries) })
}

func (l *link) Claim(ctx context.Context, q records.Queue, cutoff, until time.Time, limit int) ([]string, error) {
	return roundTrip(ctx, l, writes, func() ([]string, error) { return l.server.Claim(ctx, q, cutoff, until, limit) })
}

func (l *link) Move(ctx context.Context, q records.Queue, user string, to time.Time) error {
	return writeOnly(ctx, l, func() error { return l.server.Move(ctx, q, user, to) })
}

func (l *link) HastenRechecks(ctx context.Context) error {
	return writeOnly(ctx, l, func() error { return l.server.HastenRechecks(ctx) })
}

func (l *link) ListDeletions(ctx context.Context) ([]string, error) {
	return roundTrip(ctx, l, reads, func() ([]string, error) { return l.server.ListDeletions(ctx) })
}

func (l *link) AcquireLease(ctx context.Context, job lease.Job, owner string, life time.Duration) (lease.Status, error) {
	return roundTrip(ctx, l, writes, func() (lease.Status, error) { return l.server.AcquireLease(ctx, job, owner, life) })
}

func (l *link) ReleaseLease(ctx context.Context, job lease.Job, owner string) error {
	return writeOnly(ctx, l, func() error { return l.server.ReleaseLease(ctx, job, owner) })
}

func (l *link) ReadSharedState(ctx context.Context) (value string, at time.Time, err error) {
	var seen int
	value, err = roundTrip(ctx, l, reads, func() (value string, err error) {
		value, at, err = l.server.ReadSharedState(ctx)
		seen = l.sharedWrites
		return value, err
	})
	if err == nil {
		l.sharedWritesSeen = max(l.sharedWritesSeen, seen)
	}
	return value, at, err
}

func (l *link) SwapSharedState(ctx context.Context, old, next string) (bool, error) {
	return roundTrip(ctx, l, writes, func() (bool, error) { return l.server.SwapSharedState(ctx, old, next) })
}
