package redisdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
)

// write runs a script that reports whether it took effect. A durable write also waits for the replicas.
func (db *client) write(ctx context.Context, durable bool, script *redis.Script, keys, args []string) (bool, error) {
	return call(ctx, db, func(ctx context.Context) (bool, error) {
		if !durable || db.WaitReplicas == 0 {
			return script.Run(ctx, db.Redis, keys, args).Bool()
		}
		return db.writeReplicated(ctx, script, keys, args)
	})
}

// writeReplicated is write that waits for the replicas. WAIT counts only its own
// connection's writes, so the two share a pipeline.
func (db *client) writeReplicated(ctx context.Context, script *redis.Script, keys, args []string) (written bool, err error) {
	primary := db.Redis
	if cluster, ok := primary.(*redis.ClusterClient); ok {
		primary, err = cluster.MasterForKey(ctx, keys[0])
		if err != nil {
			return false, err
		}
	}
	pipe := primary.Pipeline()
	result := script.Eval(ctx, pipe, keys, args)
	wait := pipe.Do(ctx, "WAIT", db.WaitReplicas, (callTimeout / 2).Milliseconds())
	_, err = pipe.Exec(ctx)
	_, fromRedis := errors.AsType[redis.Error](err)
	scriptRan := result.Err() == nil && result.Val() != nil
	if fromRedis && scriptRan {
		return false, fmt.Errorf("%w: %w", redisconn.ErrWaitRefused, err)
	}
	if err != nil {
		return false, err
	}
	written, err = result.Bool()
	if !written {
		return false, err
	}
	if replicas, _ := wait.Int(); replicas < db.WaitReplicas {
		return false, fmt.Errorf("%w: %d of %d", redisconn.ErrTooFewReplicas, replicas, db.WaitReplicas)
	}
	return true, nil
}

// Probe checks that Redis accepts the proxy's commands, both in a plain write and in a durable one.
// Nothing else may use key.
func (db DB) Probe(ctx context.Context, key string) error {
	_, plainErr := db.Records.write(ctx, false, probeScript, []string{key}, nil)
	_, durableErr := db.Records.write(ctx, true, probeScript, []string{key}, nil)
	return cmp.Or(plainErr, durableErr)
}
