package records

import (
	"context"
	"errors"
	"sync"

	"harvest-proxy/internal/base/batch"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/sched"
)

// Batched returns a DB in which concurrent calls for single users share round trips. So a crowd
// of requests takes a few of the pod's connections, and none of them waits long for one.
//
// Each shard has its own batches, so that one that is down holds up no other. A call whose
// context has priority, as redisconn.WithPriority gives it, is sent alone and at once.
func Batched(db DB, s sched.Scheduler) DB {
	b := &batchedDB{DB: db, sched: s, shards: map[string]*shardBatchers{}}
	b.index.Send = b.sendIndexEntries
	b.index.FailFast = true
	b.index.Sched = s
	return b
}

type batchedDB struct {
	DB
	sched sched.Scheduler
	index batch.Batcher[IndexEntry, struct{}]

	mu     sync.Mutex
	shards map[string]*shardBatchers
}

type shardBatchers struct {
	reads     batch.Batcher[string, Value]
	swaps     batch.Batcher[Change, WriteResult]
	deletions batch.Batcher[Deletion, WriteResult]
}

func (b *batchedDB) Read(ctx context.Context, users ...string) ([]Value, error) {
	if len(users) != 1 || redisconn.HasPriority(ctx) {
		return b.DB.Read(ctx, users...)
	}
	shard, err := b.shardOf(ctx, users[0])
	if err != nil {
		return nil, err
	}
	value, err := shard.reads.Do(ctx, users[0])
	if err != nil {
		return nil, WaitError(err)
	}
	return []Value{value}, nil
}

func (b *batchedDB) Swap(ctx context.Context, change Change) (swapped bool, err error) {
	if redisconn.HasPriority(ctx) {
		return b.DB.Swap(ctx, change)
	}
	shard, err := b.shardOf(ctx, change.User)
	if err != nil {
		return false, err
	}
	result, err := shard.swaps.Do(ctx, change)
	if err != nil {
		return false, WaitError(err)
	}
	return result.Written, result.Err
}

func (b *batchedDB) Delete(ctx context.Context, user, history string) (existed bool, err error) {
	shard, err := b.shardOf(ctx, user)
	if err != nil {
		return false, err
	}
	result, err := shard.deletions.Do(ctx, Deletion{User: user, History: history})
	if err != nil {
		return false, WaitError(err)
	}
	return result.Written, result.Err
}

func (b *batchedDB) UpdateIndex(ctx context.Context, entries []IndexEntry) error {
	if len(entries) != 1 || redisconn.HasPriority(ctx) {
		return b.DB.UpdateIndex(ctx, entries)
	}
	_, err := b.index.Do(ctx, entries[0])
	return WaitError(err)
}

func (b *batchedDB) shardOf(ctx context.Context, user string) (*shardBatchers, error) {
	name, err := b.Shard(ctx, user)
	if err != nil {
		return nil, err
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.shards[name] == nil {
		shard := &shardBatchers{}
		shard.reads.Send = b.sendReads
		shard.reads.FailFast = true
		shard.reads.Sched = b.sched
		shard.swaps.Send = b.sendSwaps
		shard.swaps.Sched = b.sched
		shard.deletions.Send = b.sendDeletions
		shard.deletions.Sched = b.sched
		b.shards[name] = shard
	}
	return b.shards[name], nil
}

func (b *batchedDB) sendReads(ctx context.Context, users []string) ([]Value, error) {
	return b.DB.Read(ctx, users...)
}

func (b *batchedDB) sendSwaps(ctx context.Context, changes []Change) ([]WriteResult, error) {
	if len(changes) > 1 {
		return b.SwapAll(ctx, changes), nil
	}
	// A single change can name its script by a hash, which a pipeline cannot rely on.
	swapped, err := b.DB.Swap(ctx, changes[0])
	return []WriteResult{{Written: swapped, Err: err}}, nil
}

func (b *batchedDB) sendDeletions(ctx context.Context, deletions []Deletion) ([]WriteResult, error) {
	if len(deletions) > 1 {
		return b.DeleteAll(ctx, deletions), nil
	}
	existed, err := b.DB.Delete(ctx, deletions[0].User, deletions[0].History)
	return []WriteResult{{Written: existed, Err: err}}, nil
}

func (b *batchedDB) sendIndexEntries(ctx context.Context, entries []IndexEntry) ([]struct{}, error) {
	err := b.DB.UpdateIndex(ctx, entries)
	return make([]struct{}, len(entries)), err
}

// WaitError returns err as a DB would report it. It changes only the error of a context that
// ended while its call waited in a batch.
func WaitError(err error) error {
	_, explained := errors.AsType[*problem.Error](err)
	switch {
	case err == nil, explained:
		return err
	case errors.Is(err, context.Canceled):
		return ErrClosed
	default:
		return ErrUnavailable.Because(err)
	}
}
