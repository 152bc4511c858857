package redisconn

import (
	"context"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/secret"
)

// A Retrier is a go-redis hook that sends a command again if another connection might do better.
// Redis has run nothing of a command that it refuses for these reasons.
type Retrier struct {
	Dialer *Dialer
	// Passwords returns the user, and at least one password. Any of them may be the one that Redis has.
	Passwords func() (user string, passwords []secret.Value)

	// refusals counts the passwords that Redis has refused. Each moves new connections on to the next password.
	refusals atomic.Int64
}

// Credentials returns what a new connection authenticates with. It is for go-redis's CredentialsProvider.
func (r *Retrier) Credentials() (user, password string) {
	user, passwords := r.Passwords()
	current := r.refusals.Load() % int64(len(passwords))
	return user, passwords[current].Reveal()
}

// run calls send until it succeeds or another attempt cannot help. first is the first command that send sends.
func (r *Retrier) run(first redis.Cmder, send func() error) error {
	for attempt := 1; ; attempt++ {
		refusals := r.refusals.Load()
		err := send()
		if err == nil {
			return nil
		}
		switch first.Name() {
		case "hello", "auth", "select":
			// These only set up a connection. The command that needed the connection is retried instead.
			return err
		}
		_, passwords := r.Passwords()
		switch {
		case redis.IsReadOnlyError(err) && attempt == 1:
			// After a failover behind one name, only a new connection leads to the new primary.
			r.Dialer.invalidateAll()
		case credentialsRefused(err) && attempt < len(passwords):
			// Commands that were refused the same password move on by only one between them.
			r.refusals.CompareAndSwap(refusals, refusals+1)
		default:
			return err
		}
	}
}

// DialHook implements redis.Hook.
func (r *Retrier) DialHook(next redis.DialHook) redis.DialHook { return next }

// ProcessHook implements redis.Hook.
func (r *Retrier) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error {
		return r.run(cmd, func() error {
			cmd.SetErr(nil)
			return next(ctx, cmd)
		})
	}
}

// ProcessPipelineHook implements redis.Hook. The proxy's pipelines are safe to send twice.
func (r *Retrier) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error {
		return r.run(cmds[0], func() error {
			for _, cmd := range cmds {
				cmd.SetErr(nil)
			}
			return next(ctx, cmds)
		})
	}
}
