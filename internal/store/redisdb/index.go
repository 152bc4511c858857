package redisdb

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/store/records"
)

// An Index is the queues and sets by which grants are found and counted.
type Index struct{ *conn }

func (db Index) queueKey(q records.Queue) string { return db.indexKey(string(q)) }

func (db Index) indexKeys() []string {
	return []string{db.queueKey(records.Due), db.indexKey("failing"), db.indexKey("reauthorize"), db.queueKey(records.Events), db.queueKey(records.Rechecks)}
}

// score returns a time in a queue as Unix milliseconds, rounded up so that it
// does not fall due early. The zero time has the score never.
func score(at time.Time, never string) string {
	if at.IsZero() {
		return never
	}
	return strconv.FormatInt(max(0, at.Add(time.Millisecond-1).UnixMilli()), 10)
}

// File implements records.DB.
func (db Index) File(ctx context.Context, entries []records.Entry) error {
	args := make([]string, 0, 5*len(entries))
	for _, e := range entries {
		args = append(args, e.User, score(e.Due, "+inf"), string(e.State), score(e.Event, ""), score(e.Recheck, ""))
	}
	_, err := db.run(ctx, indexScript, db.indexKeys(), args...)
	return err
}

// Claim implements upkeep.Index.
func (db Index) Claim(ctx context.Context, q records.Queue, cutoff, until time.Time, limit int) ([]string, error) {
	return ask(ctx, db.conn, func(ctx context.Context) ([]string, error) {
		return claimScript.Run(ctx, db.Redis, []string{db.queueKey(q)}, cutoff.UnixMilli(), until.UnixMilli(), limit).StringSlice()
	})
}

// Move implements upkeep.Index.
func (db Index) Move(ctx context.Context, q records.Queue, user string, to time.Time) error {
	_, err := ask(ctx, db.conn, func(ctx context.Context) (int64, error) {
		return db.Redis.ZAddXX(ctx, db.queueKey(q), redis.Z{Member: user, Score: float64(to.UnixMilli())}).Result()
	})
	return err
}

// HastenRechecks implements refresh.DB.
func (db Index) HastenRechecks(ctx context.Context) error {
	// In steps, so that no script keeps Redis busy for long.
	for {
		moved, err := db.run(ctx, hastenScript, []string{db.queueKey(records.Rechecks)}, strconv.Itoa(pageSize))
		if err != nil || moved < pageSize {
			return err
		}
	}
}

// Count implements upkeep.Index.
func (db Index) Count(ctx context.Context) (records.Counts, error) {
	n, err := ask(ctx, db.conn, func(ctx context.Context) ([]int64, error) {
		return countScript.Run(ctx, db.Redis, db.indexKeys()).Int64Slice()
	})
	if err != nil {
		return records.Counts{}, err
	}
	return records.Counts{All: n[0], Failing: n[1], Marked: n[2]}, nil
}

// Filed implements upkeep.Index.
func (db Index) Filed(ctx context.Context, cursor uint64) (users []string, next uint64, err error) {
	pairs, err := ask(ctx, db.conn, func(ctx context.Context) (pairs []string, err error) {
		pairs, next, err = db.Redis.ZScan(ctx, db.queueKey(records.Due), cursor, "", pageSize).Result()
		return pairs, err
	})
	for i := 0; i < len(pairs); i += 2 {
		users = append(users, pairs[i])
	}
	return users, next, err
}
