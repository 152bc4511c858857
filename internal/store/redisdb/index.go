package redisdb

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/store/records"
)

// An Index stores the queues and sets by which grants are found and counted.
type Index struct{ *client }

func (db Index) queueKey(q records.Queue) string { return db.indexKey(string(q)) }

func (db Index) deletionsKey() string { return db.indexKey("deleted") }

// indexKeys returns the keys of lua/index.lua, in its order.
func (db Index) indexKeys() []string {
	return []string{
		db.queueKey(records.Due),
		db.indexKey("failing"),
		db.indexKey("reauthorize"),
		db.queueKey(records.Events),
		db.queueKey(records.Rechecks),
		db.deletionsKey(),
	}
}

// score returns a time in a queue as Unix milliseconds, rounded up so that it
// does not fall due early. For the zero time it returns ifZero.
func score(at time.Time, ifZero string) string {
	if at.IsZero() {
		return ifZero
	}
	return strconv.FormatInt(max(0, at.Add(time.Millisecond-1).UnixMilli()), 10)
}

// UpdateIndex implements records.DB.
func (db Index) UpdateIndex(ctx context.Context, entries []records.IndexEntry) error {
	args := make([]string, 0, 2+6*len(entries))
	args = append(args, strconv.Itoa(records.MaxDeletions), deletionTTL)
	for _, e := range entries {
		args = append(args, e.User, score(e.Due, "+inf"), string(e.State))
		args = append(args, score(e.Event, ""), score(e.Recheck, ""), score(e.Deleted, ""))
	}
	_, err := db.runInt(ctx, indexScript, db.indexKeys(), args...)
	return err
}

// Claim implements upkeep.Index.
func (db Index) Claim(ctx context.Context, q records.Queue, cutoff, until time.Time, limit int) ([]string, error) {
	return call(ctx, db.client, func(ctx context.Context) ([]string, error) {
		keys := []string{db.queueKey(q)}
		return claimScript.Run(ctx, db.Redis, keys, cutoff.UnixMilli(), until.UnixMilli(), limit).StringSlice()
	})
}

// Move implements upkeep.Index.
func (db Index) Move(ctx context.Context, q records.Queue, user string, to time.Time) error {
	_, err := call(ctx, db.client, func(ctx context.Context) (int64, error) {
		return db.Redis.ZAddXX(ctx, db.queueKey(q), redis.Z{Member: user, Score: float64(to.UnixMilli())}).Result()
	})
	return err
}

// HastenRechecks implements refresh.DB.
func (db Index) HastenRechecks(ctx context.Context) error {
	// It works in steps, so that no script keeps Redis busy for long.
	for {
		moved, err := db.runInt(ctx, makeDueScript, []string{db.queueKey(records.Rechecks)}, strconv.Itoa(pageSize))
		if err != nil || moved < pageSize {
			return err
		}
	}
}

// Count implements upkeep.Index.
func (db Index) Count(ctx context.Context) (records.Counts, error) {
	n, err := call(ctx, db.client, func(ctx context.Context) ([]int64, error) {
		return countScript.Run(ctx, db.Redis, db.indexKeys()).Int64Slice()
	})
	if err != nil {
		return records.Counts{}, err
	}
	return records.Counts{All: n[0], Failing: n[1], NeedsReauth: n[2]}, nil
}

// ListDeletions implements upkeep.Index.
func (db Index) ListDeletions(ctx context.Context) ([]string, error) {
	return call(ctx, db.client, func(ctx context.Context) ([]string, error) {
		return db.Redis.ZRange(ctx, db.deletionsKey(), 0, -1).Result()
	})
}

// ScanIndex implements upkeep.Index.
func (db Index) ScanIndex(ctx context.Context, cursor uint64) (users []string, next uint64, err error) {
	pairs, err := call(ctx, db.client, func(ctx context.Context) (pairs []string, err error) {
		pairs, next, err = db.Redis.ZScan(ctx, db.queueKey(records.Due), cursor, "", pageSize).Result()
		return pairs, err
	})
	// ZSCAN returns each member followed by its score.
	for i := 0; i < len(pairs); i += 2 {
		users = append(users, pairs[i])
	}
	return users, next, err
}
