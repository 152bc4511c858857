// Package records reads and writes grants' records. Each write is a
// compare-and-set, and is followed by an update of the index.
package records

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
)

// What a caller is told when Redis cannot be used.
var (
	ErrUnavailable = &problem.Error{
		Code:       problem.StoreUnavailable,
		Message:    "Redis is not answering, or refuses the proxy's commands. Try again shortly; if it lasts, check Redis and REDIS_URL.",
		RetryAfter: time.Second,
	}
	ErrClosed = ErrUnavailable.Because(errors.New("shutting down"))
)

// Unavailable reports whether err is Redis's failure, and says nothing of a grant.
func Unavailable(err error) bool { return problem.Is(err, problem.StoreUnavailable) }

// A DB is the part of Redis that holds the records and their index. Its errors are problems.
type DB interface {
	// Read returns what is stored for each of the users, in one round trip.
	Read(ctx context.Context, users ...string) ([]Value, error)
	// Swap makes the change if the stored value is still the old one, or is
	// already the new one. It then waits for the replicas, if there are any to wait for.
	Swap(ctx context.Context, change Change) (swapped bool, err error)
	// SwapAll tries the changes in one round trip, and reports those that are known to be saved.
	SwapAll(ctx context.Context, changes []Change) (swapped []bool)
	// Delete removes a record, and reports whether there was one.
	Delete(ctx context.Context, user string) (existed bool, err error)
	// Scan takes one step through the users that have a record.
	Scan(ctx context.Context, at Position) (users []string, next Position, err error)
	// File puts the entries in the index.
	File(ctx context.Context, entries []Entry) error
}

// A Value is what Redis holds for one user.
type Value struct {
	Grant secret.Value
	// Leased means that some process holds the user's lease.
	Leased bool
	// Err says why there is no record.
	Err error
}

// A Change replaces one user's record. An empty Old stands for no record.
type Change struct {
	User     string
	Old, New secret.Value
}

// A Position is how far a scan has come. The zero Position is both its start and its end.
type Position struct {
	Primary int
	Cursor  uint64
}

// Records is one process's way to the records.
type Records struct {
	DB    DB
	Codec grant.Codec
	// Ahead is how long before its expiry a token is refreshed.
	Ahead time.Duration
	// EventDue is raised when this process stores a mark whose event can be sent.
	EventDue sched.Signal
	Sched    sched.Scheduler
	Log      *slog.Logger
}

// Now returns the time by which records are stamped and judged.
func (rs *Records) Now() time.Time { return rs.Sched.Now() }

// Stored is a record as it was read from Redis.
type Stored struct {
	User string
	grant.Record
	grant.Form
	// Value is what a compare-and-set must find. Its Err says why there is no record.
	Value
}

// Read returns user's record. Unless Redis has failed, the result can be
// written to even if there is an error, so that Put can replace what it cannot read.
func (rs *Records) Read(ctx context.Context, user string) (Stored, error) {
	all, err := rs.ReadAll(ctx, user)
	if err != nil {
		return Stored{}, err
	}
	return all[0], all[0].Err
}

// ReadAll returns the users' records, in one round trip.
func (rs *Records) ReadAll(ctx context.Context, users ...string) ([]Stored, error) {
	values, err := rs.DB.Read(ctx, users...)
	if err != nil {
		return nil, err
	}
	all := make([]Stored, len(users))
	for i, value := range values {
		s := &all[i]
		if s.User, s.Value = users[i], value; s.Err == nil {
			s.Record, s.Form, s.Err = rs.Codec.Decode(s.User, value.Grant)
		}
	}
	return all, nil
}
