package redisdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/redisconn"
)

// write runs a script that reports whether it took effect.
func (db *conn) write(ctx context.Context, durable bool, script *redis.Script, keys, args []string) (written bool, err error) {
	return ask(ctx, db, func(ctx context.Context) (bool, error) {
		if !durable || db.WaitReplicas == 0 {
			return script.Run(ctx, db.Redis, keys, args).Bool()
		}
		return db.replicated(ctx, script, keys, args)
	})
}

// replicated is write that waits for the replicas. WAIT counts only its own
// connection's writes, so the two share a pipeline.
func (db *conn) replicated(ctx context.Context, script *redis.Script, keys, args []string) (written bool, err error) {
	primary := db.Redis
	if cluster, ok := primary.(*redis.ClusterClient); ok {
		if primary, err = cluster.MasterForKey(ctx, keys[0]); err != nil {
			return false, err
		}
	}
	pipe := primary.Pipeline()
	result := script.Eval(ctx, pipe, keys, args)
	wait := pipe.Do(ctx, "WAIT", db.WaitReplicas, (callTimeout / 2).Milliseconds())
	_, err = pipe.Exec(ctx)
	if _, refusal := errors.AsType[redis.Error](err); refusal && result.Err() == nil && result.Val() != nil {
		return false, fmt.Errorf("%w: %w", redisconn.ErrWaitRefused, err)
	} else if err != nil {
		return false, err
	}
	if written, err = result.Bool(); !written {
		return false, err
	}
	if replicas, _ := wait.Int(); replicas < db.WaitReplicas {
		return false, fmt.Errorf("%w: %d of %d", redisconn.ErrTooFewReplicas, replicas, db.WaitReplicas)
	}
	return true, nil
}

// Probe writes a key that nothing else uses, in each way that a record or anything else is written.
func (db DB) Probe(ctx context.Context, key string) error {
	_, plainErr := db.Records.write(ctx, false, probeScript, []string{key}, nil)
	_, err := db.Records.write(ctx, true, probeScript, []string{key}, nil)
	return cmp.Or(plainErr, err)
}
