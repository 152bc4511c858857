package redisdb

import (
	"context"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	reportKeysScript = script("reportkeys")
	keyReportsScript = script("keyreports")
)

func (db Index) keyReportsKeys() []string { return []string{db.indexKey("keys")} }

// ReplaceKeyReport implements keyuse.ReportDB.
func (db Index) ReplaceKeyReport(ctx context.Context, previous, next string, ttl time.Duration) error {
	_, err := db.runInt(ctx, reportKeysScript, db.keyReportsKeys(), previous, next, strconv.FormatInt(ttl.Milliseconds(), 10))
	return err
}

// KeyReports implements keyuse.ReportDB.
func (db Index) KeyReports(ctx context.Context) ([]string, error) {
	return call(ctx, db.client, func(ctx context.Context) ([]string, error) {
		return keyReportsScript.Run(ctx, db.Redis, db.keyReportsKeys()).StringSlice()
	})
}

// AddUsedKey implements keyuse.ReportDB. The keys are in a sorted set, because the least ACL cannot list a plain one.
func (db Index) AddUsedKey(ctx context.Context, fingerprint string) error {
	_, err := call(ctx, db.client, func(ctx context.Context) (int64, error) {
		return db.Redis.ZAdd(ctx, db.indexKey("usedkeys"), redis.Z{Member: fingerprint}).Result()
	})
	return err
}

// UsedKeys implements keyuse.ReportDB.
func (db Index) UsedKeys(ctx context.Context) ([]string, error) {
	return call(ctx, db.client, func(ctx context.Context) ([]string, error) {
		return db.Redis.ZRange(ctx, db.indexKey("usedkeys"), 0, -1).Result()
	})
}
