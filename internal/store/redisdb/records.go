package redisdb

import (
	"context"
	"errors"
	"slices"
	"strconv"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/redisconn"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// Records is the grants and their histories.
type Records struct{ *conn }

var errMistyped = grant.Unreadable(errors.New("one of its keys (grant, history or lease) does not hold a string, so find that key with TYPE and delete it"))

func mistyped(err error) bool { return redis.HasErrorPrefix(err, "WRONGTYPE") }

// Read implements records.DB.
func (db Records) Read(ctx context.Context, users ...string) ([]records.Value, error) {
	return ask(ctx, db.conn, func(ctx context.Context) ([]records.Value, error) {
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

func (db Records) look(ctx context.Context, users []string) []*redis.Cmd {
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
func (db Records) Swap(ctx context.Context, c records.Change) (swapped bool, err error) {
	keys, args := db.swapArguments(c)
	return db.write(ctx, c.Durable, swapScript, keys, args)
}

func (db Records) swapArguments(c records.Change) (keys, args []string) {
	return []string{db.grantKey(c.User), db.historyKey(c.User)},
		[]string{c.Old.Record.Reveal(), c.Old.History, c.New.Record.Reveal(), c.New.History, deletionLife}
}

// SwapAll implements records.DB.
func (db Records) SwapAll(ctx context.Context, changes []records.Change) []bool {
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
	_, _ = ask(ctx, db.conn, pipe.Exec)
	for i, result := range results {
		swapped[i], _ = result.Bool()
	}
	return swapped
}

// Delete implements records.DB.
func (db Records) Delete(ctx context.Context, user, history string) (existed bool, err error) {
	return db.write(ctx, true, deleteScript, []string{db.grantKey(user), db.historyKey(user)}, []string{history, deletionLife})
}
