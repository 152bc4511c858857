// Package redisscript runs a Lua script many times in one round trip to Redis.
package redisscript

import (
	"context"
	"slices"

	"github.com/redis/go-redis/v9"
)

// A Call is one run of a script.
type Call struct {
	Keys []string
	Args []any
}

// RunAll runs script once for each call, and returns the results in the same order. In a Cluster, the
// calls may be for different shards, and some may fail while others succeed.
func RunAll(ctx context.Context, client redis.Cmdable, script *redis.Script, calls []Call) []*redis.Cmd {
	if len(calls) == 1 {
		return []*redis.Cmd{script.Run(ctx, client, calls[0].Keys, calls[0].Args...)}
	}

	results := make([]*redis.Cmd, len(calls))
	pipe := client.Pipeline()
	for i, call := range calls {
		results[i] = script.EvalSha(ctx, pipe, call.Keys, call.Args...)
	}
	for {
		// Each result has its own error.
		_, _ = pipe.Exec(ctx)
		first := slices.IndexFunc(results, lacksScript)
		if first < 0 {
			return results
		}
		// One call carries the script's source to its server, which keeps it for the calls that follow.
		results[first] = script.Eval(ctx, pipe, calls[first].Keys, calls[first].Args...)
		for i, call := range calls {
			if lacksScript(results[i]) {
				results[i] = script.EvalSha(ctx, pipe, call.Keys, call.Args...)
			}
		}
	}
}

func lacksScript(result *redis.Cmd) bool {
	return redis.HasErrorPrefix(result.Err(), "NOSCRIPT")
}
