package redisdb

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/redisconn"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

var errMistyped = grant.Unreadable(errors.New("one of its keys (grant, history or lease) does not hold a string, so find that key with TYPE and delete it"))

func mistyped(err error) bool { return redis.HasErrorPrefix(err, "WRONGTYPE") }

// Read implements records.DB.
func (db *DB) Read(ctx context.Context, users ...string) ([]records.Value, error) {
	return ask(ctx, db, func(ctx context.Context) ([]records.Value, error) {
		values := make([]records.Value, len(users))
		var failure error
		for i, reply := range db.look(ctx, users) {
			switch fields, err := reply.StringSlice(); {
			case mistyped(err):
				values[i].Err = errMistyped
			case err != nil:
				values[i].Err, failure = redisconn.Explain(err), err
			default:
				values[i] = records.Value{
					Raw: grant.Raw{Record: secret.New(fields[0]), History: fields[1]}, Leased: fields[2] != "", At: timeOf(fields[3], fields[4]),
				}
			}
		}
		return values, failure
	})
}

func (db *DB) look(ctx context.Context, users []string) []*redis.Cmd {
	keys := func(user string) []string { return []string{db.grantKey(user), db.historyKey(user), db.leaseKey(user)} }
	if len(users) == 1 {
		return []*redis.Cmd{lookScript.Run(ctx, db.Redis, keys(users[0]))}
	}
	replies := make([]*redis.Cmd, len(users))
	// A pipeline does not load a script by itself.
	for _, send := range []func(context.Context, redis.Scripter, []string, ...any) *redis.Cmd{lookScript.EvalSha, lookScript.Eval} {
		pipe := db.Redis.Pipeline()
		for i, user := range users {
			replies[i] = send(ctx, pipe, keys(user))
		}
		// Exec's error is only the first of the commands' own.
		_, _ = pipe.Exec(ctx)
		if !slices.ContainsFunc(replies, func(reply *redis.Cmd) bool { return redis.HasErrorPrefix(reply.Err(), "NOSCRIPT") }) {
			break
		}
	}
	return replies
}

var deletionLife = strconv.FormatInt(records.DeletionLife.Milliseconds(), 10)

// Swap implements records.DB.
func (db *DB) Swap(ctx context.Context, c records.Change) (swapped bool, err error) {
	keys, args := db.swapArguments(c)
	return db.write(ctx, c.Durable, swapScript, keys, args)
}

func (db *DB) swapArguments(c records.Change) (keys, args []string) {
	return []string{db.grantKey(c.User), db.historyKey(c.User)},
		[]string{c.Old.Record.Reveal(), c.Old.History, c.New.Record.Reveal(), c.New.History, deletionLife}
}

// SwapAll implements records.DB.
func (db *DB) SwapAll(ctx context.Context, changes []records.Change) []bool {
	swapped := make([]bool, len(changes))
	// Only a write made on its own is confirmed by replicas.
	if db.WaitReplicas > 0 {
		return swapped
	}
	pipe, results := db.Redis.Pipeline(), make([]*redis.Cmd, len(changes))
	for i, c := range changes {
		keys, args := db.swapArguments(c)
		results[i] = swapScript.Eval(ctx, pipe, keys, args)
	}
	// A failure shows in its own result.
	_, _ = ask(ctx, db, pipe.Exec)
	for i, result := range results {
		swapped[i], _ = result.Bool()
	}
	return swapped
}

// Delete implements records.DB.
func (db *DB) Delete(ctx context.Context, user, history string) (existed bool, err error) {
	return db.write(ctx, true, deleteScript, []string{db.grantKey(user), db.historyKey(user)}, []string{history, deletionLife})
}

// write runs a script that reports whether it took effect.
func (db *DB) write(ctx context.Context, durable bool, script *redis.Script, keys, args []string) (written bool, err error) {
	return ask(ctx, db, func(ctx context.Context) (bool, error) {
		if !durable || db.WaitReplicas == 0 {
			return script.Run(ctx, db.Redis, keys, args).Bool()
		}
		return db.replicated(ctx, script, keys, args)
	})
}

// replicated is write that waits for the replicas. WAIT counts only its own
// connection's writes, so the two share a pipeline.
func (db *DB) replicated(ctx context.Context, script *redis.Script, keys, args []string) (written bool, err error) {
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
func (db *DB) Probe(ctx context.Context, key string) error {
	_, plainErr := db.write(ctx, false, probeScript, []string{key}, nil)
	_, err := db.write(ctx, true, probeScript, []string{key}, nil)
	return cmp.Or(plainErr, err)
}
