package records

import (
	"context"
	"errors"
	"slices"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/seen"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
)

const (
	// maxScanRestarts is how many times one scan starts again before it fails.
	maxScanRestarts = 3
	// A scan that is under way tries a step again every scanRetryInterval for
	// scanRetryTime, which is long enough for most restarts and failovers.
	scanRetryInterval = 250 * time.Millisecond
	scanRetryTime     = 15 * time.Second
)

var (
	// ErrScanInterrupted means that a scan would miss grants if it went on from its position.
	ErrScanInterrupted = problem.New(problem.StoreUnavailable,
		"Redis kept restarting, failing over or moving keys while the grants were being read, so some may have been missed. "+
			"Start again from the beginning. If it lasts, check that REDIS_URL leads to only one server.")
	errLostDuringScan = problem.New(problem.StoreUnavailable,
		"Redis lost data while the grants were being read, so some may have been missed. "+
			"Start again from the beginning, once the grants have been written back or restored.")
)

// A Position is how far a scan has come. The zero Position is both its start and its end.
type Position struct {
	// Primary numbers the server, of which a Cluster has several.
	Primary int
	// Cursor is that server's SCAN cursor.
	Cursor uint64
	// Process names the Redis process that gave Cursor. Each process keeps its keys
	// in an order of its own, so another would skip some. If empty, it is not checked.
	Process string
	// Layout names the division of the keys among the primaries. If empty, it is not checked.
	Layout string

	// Records.Scan keeps the remaining fields, and a DB ignores them.

	// Restarts counts the times that the scan has started again.
	Restarts int
	// FirstUser is the first user that the scan has found.
	FirstUser string
}

// Scan returns the next page of records, which may be empty before the end. A record that cannot be read has its Err set.
//
// A scan that reaches its end has returned every grant that existed throughout. If another Redis process takes
// over, the scan goes back to the start, so it may return a grant twice. It fails if Redis has lost its data.
func (rs *Records) Scan(ctx context.Context, at Position) (page []*Stored, next Position, err error) {
	deadline := rs.Sched.Uptime() + scanRetryTime
	for {
		page, next, err = rs.scanStep(ctx, at)
		underWay := at != Position{}
		if !underWay || !isOutage(err) || rs.Sched.Uptime() >= deadline {
			return page, next, err
		}
		if !sched.Sleep(ctx, rs.Sched, scanRetryInterval) {
			return nil, at, err
		}
	}
}

// isOutage reports whether a step of a scan has failed for a reason that may pass.
func isOutage(err error) bool {
	return Unavailable(err) && !errors.Is(err, ErrScanInterrupted) && !errors.Is(err, errLostDuringScan)
}

// scanStep is one try of Scan.
func (rs *Records) scanStep(ctx context.Context, at Position) (page []*Stored, next Position, err error) {
	page, next, err = rs.readPage(ctx, at)
	if slices.ContainsFunc(page, isUnknown) {
		// Another process may have taken over between finding the users and reading them. A second try notices that.
		page, next, err = rs.readPage(ctx, at)
	}
	if errors.Is(err, ErrScanInterrupted) && at.Restarts < maxScanRestarts {
		rs.Log.Warn("Redis changed during a scan of the grants, so the scan starts again")
		start := Position{Restarts: at.Restarts + 1, FirstUser: at.FirstUser}
		return nil, start, rs.checkNotLost(ctx, at.FirstUser)
	}
	if err != nil {
		return nil, at, err
	}

	// A grant may have been deleted between the scan and the read.
	page = slices.DeleteFunc(page, func(s *Stored) bool { return s.Err == nil && s.Empty() })
	if next == (Position{}) {
		return page, next, rs.checkNotLost(ctx, at.FirstUser)
	}
	next.Restarts = at.Restarts
	next.FirstUser = at.FirstUser
	if next.FirstUser == "" && len(page) > 0 {
		next.FirstUser = page[0].User
	}
	return page, next, nil
}

// readPage finds the next users, and reads their records.
func (rs *Records) readPage(ctx context.Context, at Position) (page []*Stored, next Position, err error) {
	users, next, err := rs.DB.Scan(ctx, at)
	if err != nil {
		return nil, at, err
	}
	users = slices.DeleteFunc(users, func(user string) bool { return !naming.ValidUser(user) })
	page, err = rs.ReadAll(ctx, users...)
	return page, next, err
}

// isUnknown reports whether Redis has nothing at all of a user. A deletion would have left a history.
func isUnknown(s *Stored) bool { return s.Err == nil && s.Raw == grant.Raw{} }

// checkNotLost fails if Redis no longer knows a user whom the scan has found. The pages so far
// are then only a part of what Redis had, and must not pass for the whole. user may be empty.
func (rs *Records) checkNotLost(ctx context.Context, user string) error {
	if user == "" {
		return nil
	}
	stored, err := rs.Read(ctx, user)
	if err != nil {
		return err
	}
	if isUnknown(stored) {
		return errLostDuringScan
	}
	return nil
}

// EachPage visits every record, with only one page of them in memory at a time. It stops at the first error.
// Like Scan, it may visit a record more than once.
func (rs *Records) EachPage(ctx context.Context, visit func([]*Stored) error) error {
	var at Position
	for {
		page, next, err := rs.Scan(ctx, at)
		if err != nil {
			return err
		}
		if err := visit(page); err != nil {
			return err
		}
		if next == (Position{}) {
			return nil
		}
		at = next
	}
}

// EachPageOnce is EachPage that visits no user twice, which takes about ten bytes of memory for each.
func (rs *Records) EachPageOnce(ctx context.Context, visit func([]*Stored) error) error {
	var visited seen.Set
	return rs.EachPage(ctx, func(page []*Stored) error {
		return visit(seen.Filter(&visited, page, func(s *Stored) string { return s.User }))
	})
}
