// Package records reads and writes grants' records. Each write is a
// compare-and-set, and is followed by an update of the index.
package records

import (
	"context"
	"errors"
	"hash/maphash"
	"log/slog"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
)

// What a caller is told when Redis cannot be used.
var (
	ErrUnavailable = &problem.Error{
		Code:       problem.StoreUnavailable,
		Message:    "Redis cannot be used just now. Try again shortly; if it lasts, run `harvest-proxy doctor`.",
		RetryAfter: time.Second,
	}
	ErrClosed = ErrUnavailable.Because(errors.New("shutting down"))
)

// Unavailable reports whether err is Redis's failure, and says nothing of a grant.
func Unavailable(err error) bool { return problem.Is(err, problem.StoreUnavailable) }

// A DB is the part of Redis that holds the records and their index. Its errors are problems.
type DB interface {
	// Read returns what is stored for each of the users, in one round trip. With
	// an error it may still return some values, since on a Cluster only one shard may be down.
	Read(ctx context.Context, users ...string) ([]Value, error)
	// Swap makes the change if what is stored is still the old, or is already the new.
	Swap(ctx context.Context, change Change) (swapped bool, err error)
	// SwapAll tries the changes in one round trip, and reports those that are known to be saved.
	SwapAll(ctx context.Context, changes []Change) (swapped []bool)
	// Delete removes a record whatever it holds, leaves history in its place, and reports whether there was one.
	Delete(ctx context.Context, user, history string) (existed bool, err error)
	// Scan takes one step through the users that have a record.
	Scan(ctx context.Context, at Position) (users []string, next Position, err error)
	// File puts the entries in the index.
	File(ctx context.Context, entries []Entry) error
}

// A Codec turns states into the values that Redis holds, and back, as grant.Codec does.
type Codec interface {
	Encode(user string, r *grant.Record) (grant.Raw, error)
	Decode(user string, stored grant.Raw, now time.Time) (grant.Record, grant.Form, error)
}

// DeletionLife is how long a history outlasts its record.
const DeletionLife = 30 * 24 * time.Hour

// A Value is what Redis holds for one user, at one instant.
type Value struct {
	Raw grant.Raw
	// Leased means that some process holds the user's lease.
	Leased bool
	// At is that instant on Redis's clock.
	At time.Time
	// Err says why the record cannot be read. The rest is then empty.
	Err error
}

// A Sum tells one stored value from another, within one process. Zero is no value's.
type Sum uint64

var sumSeed = maphash.MakeSeed()

// Sum returns v's.
func (v Value) Sum() Sum {
	return Sum(maphash.Comparable(sumSeed, [2]string{v.Raw.Record.Reveal(), v.Raw.History}) | 1)
}

// A Change replaces what is stored for one user.
type Change struct {
	User     string
	Old, New grant.Raw
	// Durable waits for the replicas, if there are any to wait for.
	Durable bool
}

// A Position is how far a scan has come. The zero Position is both its start and its end.
type Position struct {
	Primary int
	Cursor  uint64
}

// Records is one process's way to the records.
type Records struct {
	DB    DB
	Codec Codec
	// Ahead is how long before its expiry a token is refreshed.
	Ahead time.Duration
	// EventDue is raised when this process stores a mark whose event can be sent.
	EventDue sched.Signal
	Clock    *sched.Clock
	Sched    sched.Scheduler
	Log      *slog.Logger
}

// Now returns the time by which records are stamped and judged.
func (rs *Records) Now() time.Time { return rs.Clock.Now() }

// Stored is a user's state as it was read from Redis.
type Stored struct {
	User string
	grant.Record
	grant.Form
	// Value is what a compare-and-set must find.
	Value
}

// Found returns the record, or says why there is none to use.
func (s *Stored) Found() (*grant.Record, error) {
	switch {
	case s.Err != nil:
		return nil, s.Err
	case s.Empty():
		return nil, grant.ErrNotConnected
	}
	// A copy, which does not keep the raw values in memory.
	return new(s.Record), nil
}

// Read returns user's state. Its error is Redis's failure; Found tells the rest.
func (rs *Records) Read(ctx context.Context, user string) (*Stored, error) {
	all, err := rs.ReadAll(ctx, user)
	if err != nil {
		return nil, err
	}
	return all[0], nil
}

// ReadAll is Read for many users, in one round trip.
func (rs *Records) ReadAll(ctx context.Context, users ...string) ([]*Stored, error) {
	values, err := rs.values(ctx, users)
	if err != nil {
		return nil, err
	}
	all := make([]*Stored, len(values))
	for i, value := range values {
		all[i] = rs.decode(users[i], value)
	}
	return all, nil
}

// ReadChanged is ReadAll for the users whose state no longer has the given Sum.
// Opening a record costs more than fetching it. With an error it returns those that it could read.
func (rs *Records) ReadChanged(ctx context.Context, users []string, sums []Sum) (changed []*Stored, err error) {
	values, err := rs.values(ctx, users)
	for i, value := range values {
		if value.Sum() != sums[i] {
			changed = append(changed, rs.decode(users[i], value))
		}
	}
	return changed, err
}

func (rs *Records) values(ctx context.Context, users []string) ([]Value, error) {
	asked := rs.Sched.Uptime()
	values, err := rs.DB.Read(ctx, users...)
	if len(values) > 0 && values[0].Err == nil {
		rs.Clock.Set(values[0].At, asked)
	}
	return values, err
}

func (rs *Records) decode(user string, value Value) *Stored {
	s := &Stored{User: user, Value: value}
	if s.Err == nil {
		s.Record, s.Form, s.Err = rs.Codec.Decode(user, value.Raw, rs.Now())
	}
	return s
}
