package redisdb

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// Records stores the grants and their histories.
type Records struct{ *client }

var errWrongType = grant.Unreadable(errors.New(
	"one of its keys (grant, history or lease) does not hold a string, so find that key with TYPE and delete it"))

func isWrongType(err error) bool { return redis.HasErrorPrefix(err, "WRONGTYPE") }

// Read implements records.DB.
func (db Records) Read(ctx context.Context, users ...string) ([]records.Value, error) {
	return call(ctx, db.client, func(ctx context.Context) ([]records.Value, error) {
		values := make([]records.Value, len(users))
		var failure error
		for i, result := range db.runReads(ctx, users) {
			fields, err := result.StringSlice()
			switch {
			case isWrongType(err):
				// That is this user's fault alone, and does not fail the call.
				values[i].Err = errWrongType
			case err != nil:
				values[i].Err = redisconn.Explain(err)
				failure = err
			default:
				values[i] = records.Value{
					Raw:    grant.Raw{Record: secret.New(fields[0]), History: fields[1]},
					Leased: fields[2] != "",
					At:     parseTime(fields[3], fields[4]),
				}
			}
		}
		return values, failure
	})
}

// runReads runs lua/read.lua for each user, in one round trip if Redis has the script.
func (db Records) runReads(ctx context.Context, users []string) []*redis.Cmd {
	if len(users) == 1 {
		return []*redis.Cmd{readScript.Run(ctx, db.Redis, db.userKeys(users[0]))}
	}
	results := db.pipelineReads(ctx, users, readScript.EvalSha)
	// A pipeline does not load a missing script by itself.
	if slices.ContainsFunc(results, lacksScript) {
		results = db.pipelineReads(ctx, users, readScript.Eval)
	}
	return results
}

// An evalFunc is a script's Eval or EvalSha.
type evalFunc func(ctx context.Context, c redis.Scripter, keys []string, args ...any) *redis.Cmd

func (db Records) pipelineReads(ctx context.Context, users []string, eval evalFunc) []*redis.Cmd {
	pipe := db.Redis.Pipeline()
	results := make([]*redis.Cmd, len(users))
	for i, user := range users {
		results[i] = eval(ctx, pipe, db.userKeys(user))
	}
	// Exec's error is only the first of the commands' own.
	_, _ = pipe.Exec(ctx)
	return results
}

func lacksScript(result *redis.Cmd) bool { return redis.HasErrorPrefix(result.Err(), "NOSCRIPT") }

func (db Records) userKeys(user string) []string {
	return []string{db.grantKey(user), db.historyKey(user), db.leaseKey(user)}
}

var deletionTTL = strconv.FormatInt(records.DeletionTTL.Milliseconds(), 10)

// Swap implements records.DB.
func (db Records) Swap(ctx context.Context, c records.Change) (swapped bool, err error) {
	return db.write(ctx, db.swapWrite(c))
}

// SwapAll implements records.DB.
func (db Records) SwapAll(ctx context.Context, changes []records.Change) []records.WriteResult {
	writes := make([]write, len(changes))
	for i, c := range changes {
		writes[i] = db.swapWrite(c)
	}
	return db.writeAll(ctx, writes)
}

func (db Records) swapWrite(c records.Change) write {
	return write{
		script:  swapScript,
		keys:    []string{db.grantKey(c.User), db.historyKey(c.User)},
		args:    []string{c.Old.Record.Reveal(), c.Old.History, c.New.Record.Reveal(), c.New.History, deletionTTL},
		durable: c.Durable,
	}
}

// Delete implements records.DB.
func (db Records) Delete(ctx context.Context, user, history string) (existed bool, err error) {
	return db.write(ctx, db.deleteWrite(records.Deletion{User: user, History: history}))
}

// DeleteAll implements records.DB.
func (db Records) DeleteAll(ctx context.Context, deletions []records.Deletion) []records.WriteResult {
	writes := make([]write, len(deletions))
	for i, d := range deletions {
		writes[i] = db.deleteWrite(d)
	}
	return db.writeAll(ctx, writes)
}

func (db Records) deleteWrite(d records.Deletion) write {
	return write{
		script:  deleteScript,
		keys:    []string{db.grantKey(d.User), db.historyKey(d.User)},
		args:    []string{d.History, deletionTTL},
		durable: true,
	}
}

// Shard implements records.DB.
func (db Records) Shard(ctx context.Context, user string) (string, error) {
	cluster, ok := db.Redis.(*redis.ClusterClient)
	if !ok {
		return "", nil
	}
	// This calls Redis only if the client does not know the Cluster's nodes yet.
	return call(ctx, db.client, func(ctx context.Context) (string, error) {
		primary, err := cluster.MasterForKey(ctx, db.grantKey(user))
		if err != nil {
			return "", err
		}
		return primary.Options().Addr, nil
	})
}
