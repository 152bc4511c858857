package redisconn

import (
	"context"
	"sync/atomic"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/secret"
)

// A Retrier is a go-redis hook that sends a command again if another connection might do better.
// Redis has run nothing of a command that it refuses for these reasons.
type Retrier struct {
	Dialer *Dialer
	// Login returns the user, and at least one password. Any of them may be the one that Redis has.
	Login func() (user string, passwords []secret.Value)

	// refusals picks the password to log in with.
	refusals atomic.Int64
}

// Credentials is for go-redis's options.
func (r *Retrier) Credentials() (user, password string) {
	user, passwords := r.Login()
	return user, passwords[r.refusals.Load()%int64(len(passwords))].Reveal()
}

func (r *Retrier) run(first redis.Cmder, send func() error) error {
	for tries := 1; ; tries++ {
		refusals := r.refusals.Load()
		err := send()
		if err == nil {
			return nil
		}
		switch first.Name() {
		case "hello", "auth", "select":
			// These set up a connection for a command, which is the one to send again.
			return err
		}
		switch _, passwords := r.Login(); {
		case redis.IsReadOnlyError(err) && tries == 1:
			// After a failover behind one name, only a new connection leads to the new primary.
			r.Dialer.condemnAll()
		case loginRefused(err) && tries < len(passwords):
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
