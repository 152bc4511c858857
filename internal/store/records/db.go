package records

import (
	"context"
	"hash/maphash"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/shutdown"
	"harvest-proxy/internal/store/grant"
)

var (
	// ErrUnavailable is what a caller is told when Redis cannot be used.
	ErrUnavailable = &problem.Error{
		Code:       problem.StoreUnavailable,
		Message:    "Redis cannot be used just now. Try again shortly; if it lasts, run `harvest-proxy doctor`.",
		RetryAfter: time.Second,
	}
	// ErrClosed is what a caller is told by a process that is shutting down.
	ErrClosed = &problem.Error{
		Code:       problem.StoreUnavailable,
		Message:    "The proxy is shutting down, and can no longer read or refresh this grant. Try again shortly.",
		Cause:      shutdown.ErrDraining,
		RetryAfter: time.Second,
	}
)

// Unavailable reports whether err is a failure of Redis, which says nothing about a grant.
func Unavailable(err error) bool { return problem.Is(err, problem.StoreUnavailable) }

// A DB is the part of Redis that holds the records and their index. Its errors are of type *problem.Error.
type DB interface {
	// Read returns what is stored for each of the users, in one round trip. With
	// an error it may still return some values, since on a Cluster only one shard may be down.
	Read(ctx context.Context, users ...string) ([]Value, error)
	// Swap makes the change if the stored value is still change.Old, or is already change.New.
	Swap(ctx context.Context, change Change) (swapped bool, err error)
	// SwapAll is Swap for several changes, in order, in one round trip to each shard.
	SwapAll(ctx context.Context, changes []Change) []WriteResult
	// Delete removes a record whatever it holds, stores history for DeletionTTL, and reports whether there was a record.
	Delete(ctx context.Context, user, history string) (existed bool, err error)
	// DeleteAll is Delete for several users, in one round trip to each shard.
	DeleteAll(ctx context.Context, deletions []Deletion) []WriteResult
	// Scan returns the next page of the users that have a record. It returns
	// ErrScanInterrupted if at means nothing to the servers that now respond.
	Scan(ctx context.Context, at Position) (users []string, next Position, err error)
	// UpdateIndex puts the entries in the index.
	UpdateIndex(ctx context.Context, entries []IndexEntry) error
	// Shard names the server that holds user's record. Only a Cluster has more than one.
	Shard(ctx context.Context, user string) (string, error)
}

// DeletionTTL is how long Redis keeps the history of a deleted grant, which tells a deletion from lost data.
const DeletionTTL = 30 * 24 * time.Hour

// A Value is what Redis holds for one user, at one instant.
type Value struct {
	Raw grant.Raw
	// Leased means that some process holds the user's lease.
	Leased bool
	// At is the instant of the read, on Redis's clock.
	At time.Time
	// Err says why the record cannot be read. The other fields are then empty.
	Err error
}

// A Checksum tells one stored value from another, within one process. No value has the checksum zero.
type Checksum uint64

var checksumSeed = maphash.MakeSeed()

// Checksum returns the checksum of v's record and history.
func (v Value) Checksum() Checksum {
	hash := maphash.Comparable(checksumSeed, [2]string{v.Raw.Record.Reveal(), v.Raw.History})
	return Checksum(hash | 1)
}

// A Change is a compare-and-set of what is stored for one user.
type Change struct {
	User     string
	Old, New grant.Raw
	// Durable makes the write wait for the replicas, if there are any to wait for.
	Durable bool
}

// A Deletion is the arguments of one Delete.
type Deletion struct{ User, History string }

// A WriteResult is what came of one write among several.
type WriteResult struct {
	// Written means that the write took effect, and is known to be saved.
	Written bool
	Err     error
}
