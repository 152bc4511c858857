// Package records reads and writes the records of grants in Redis.
//
// Redis holds two values for each user: the record, which has the tokens, and its
// history. Together they are the user's state. Every write but a deletion is a
// compare-and-set of both, so a writer never replaces a state that it has not
// seen. After a conflict it reads the state again and decides anew.
//
// A write is followed by an update of the index, which lets the sweep find due
// grants, and count all grants, without reading them. The index is only a hint:
// its update may fail, and the repair scan rebuilds it from the records.
package records

import (
	"context"
	"log/slog"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sched"
)

// A Codec turns states into the values that Redis holds, and back, as grant.Codec does.
type Codec interface {
	Encode(user string, r *grant.Record) (grant.Raw, error)
	Decode(user string, stored grant.Raw, now time.Time) (grant.Record, grant.Form, error)
}

// Records is one process's access to the records. It is safe for concurrent use.
type Records struct {
	DB    DB
	Codec Codec
	// RefreshAhead is how long before its expiry a token is refreshed.
	RefreshAhead time.Duration
	// EventDue is raised when this process stores a grant that needs reauthorization and whose event can be sent.
	EventDue sched.Signal
	// Clock is set to Redis's time by every read.
	Clock *sched.Clock
	Sched sched.Scheduler
	Log   *slog.Logger
}

// Now returns the time that all pods go by when they date a record or decide that it is due.
func (rs *Records) Now() time.Time { return rs.Clock.Now() }

// Stored is a user's state as it was read from Redis.
type Stored struct {
	User string
	grant.Record
	grant.Form
	// Value is what the state was decoded from, and so what a compare-and-set must find.
	// Its Err is also set if the record could not be decoded.
	Value
}

// Found returns the record, or an error if it is unreadable or the user has no grant.
func (s *Stored) Found() (*grant.Record, error) {
	switch {
	case s.Err != nil:
		return nil, s.Err
	case s.Empty():
		return nil, grant.ErrNotConnected
	}
	// A pointer into s would keep the raw values in memory.
	return new(s.Record), nil
}

// Read returns user's state. It fails only if Redis does: Stored.Found reports a missing or unreadable record.
func (rs *Records) Read(ctx context.Context, user string) (*Stored, error) {
	all, err := rs.ReadAll(ctx, user)
	if err != nil {
		return nil, err
	}
	return all[0], nil
}

// ReadAll is Read for many users, in one round trip.
func (rs *Records) ReadAll(ctx context.Context, users ...string) ([]*Stored, error) {
	values, err := rs.readValues(ctx, users)
	if err != nil {
		return nil, err
	}
	all := make([]*Stored, len(values))
	for i, value := range values {
		all[i] = rs.decode(users[i], value)
	}
	return all, nil
}

// ReadChanged is ReadAll for only those users whose state no longer has the given checksum, since
// decoding a record costs more than fetching it. With an error it returns the states that it could read.
func (rs *Records) ReadChanged(ctx context.Context, users []string, checksums []Checksum) (changed []*Stored, err error) {
	values, err := rs.readValues(ctx, users)
	for i, value := range values {
		if value.Checksum() != checksums[i] {
			changed = append(changed, rs.decode(users[i], value))
		}
	}
	return changed, err
}

// readValues is DB.Read that also sets the clock.
func (rs *Records) readValues(ctx context.Context, users []string) ([]Value, error) {
	began := rs.Sched.Uptime()
	values, err := rs.DB.Read(ctx, users...)
	if len(values) > 0 && values[0].Err == nil {
		rs.Clock.Set(values[0].At, began)
	}
	return values, err
}

func (rs *Records) decode(user string, value Value) *Stored {
	stored := &Stored{User: user, Value: value}
	if stored.Err == nil {
		stored.Record, stored.Form, stored.Err = rs.Codec.Decode(user, value.Raw, rs.Now())
	}
	return stored
}
