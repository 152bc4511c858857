package tokenstore

import (
	"context"
	"embed"
	"errors"
	"fmt"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/secret"
)

//go:embed lua
var luaFiles embed.FS

// go-redis re-sends a script after a broken connection, so each is safe to run twice.
var (
	swapScript    = script("swap")
	lookScript    = script("look")
	takeScript    = script("take")
	releaseScript = script("release")
	indexScript   = script("index")
	countScript   = script("count")
	claimScript   = script("claim")
)

func script(name string) *redis.Script {
	source, err := luaFiles.ReadFile("lua/" + name + ".lua")
	if err != nil {
		panic(err)
	}
	return redis.NewScript(string(source))
}

// The braces are Cluster hash tags: keys that one script touches share a slot.
func (s *Store) grantKey(user string) string { return s.cfg.KeyPrefix + "grant:{" + user + "}" }
func (s *Store) leaseKey(user string) string { return s.cfg.KeyPrefix + "lease:{" + user + "}" }
func (s *Store) indexKey(name string) string { return s.cfg.KeyPrefix + "{index}:" + name }

// ask makes one bounded call to Redis, and explains its failure.
func ask[T any](ctx context.Context, s *Store, call func(context.Context) (T, error)) (T, error) {
	bounded, cancel := context.WithTimeout(ctx, s.timing.redis)
	defer cancel()
	result, err := call(bounded)
	if err != nil && errors.Is(ctx.Err(), context.Canceled) {
		return result, errClosed
	}
	return result, s.explain(err)
}

func (s *Store) explain(err error) error {
	switch {
	case err == nil:
		return nil
	case errors.Is(err, redis.Nil):
		return errNotConnected
	case redis.HasErrorPrefix(err, "WRONGTYPE"):
		return unreadable(errors.New("its key does not hold a string, so delete the key"))
	}
	s.meters.StoreErrors.Inc()
	return errUnavailable.Because(secret.Unquoted(err))
}

// read returns user's record.
func (s *Store) read(ctx context.Context, user string) (stored, error) {
	raw, err := ask(ctx, s, func(ctx context.Context) (string, error) {
		return s.cfg.Redis.Get(ctx, s.grantKey(user)).Result()
	})
	if err != nil {
		return stored{}, err
	}
	return s.decode(user, raw)
}

// look returns user's record, and whether anybody holds its lease.
func (s *Store) look(ctx context.Context, user string) (cur stored, leased bool, err error) {
	reply, err := ask(ctx, s, func(ctx context.Context) ([]string, error) {
		return lookScript.Run(ctx, s.cfg.Redis, []string{s.grantKey(user), s.leaseKey(user)}).StringSlice()
	})
	if err != nil {
		return stored{}, false, err
	}
	cur, err = s.decode(user, reply[0])
	return cur, reply[1] != "", err
}

// swap stores next if the record's value is still old.
func (s *Store) swap(ctx context.Context, user string, old secret.Value, next *record) (swapped bool, err error) {
	value, err := s.encode(user, next)
	if err != nil {
		return false, err
	}
	keys := []string{s.grantKey(user)}
	return ask(ctx, s, func(ctx context.Context) (bool, error) {
		if s.cfg.WaitReplicas == 0 {
			return swapScript.Run(ctx, s.cfg.Redis, keys, old.Reveal(), value.Reveal()).Bool()
		}
		return s.replicated(ctx, keys[0], func(pipe redis.Pipeliner) *redis.Cmd {
			return swapScript.Eval(ctx, pipe, keys, old.Reveal(), value.Reveal())
		})
	})
}

// replicated runs a write to key, and waits for the replicas if it took effect.
// WAIT counts only its own connection's writes, so the two share a pipeline.
func (s *Store) replicated(ctx context.Context, key string, write func(redis.Pipeliner) *redis.Cmd) (written bool, err error) {
	primary := s.cfg.Redis
	if cluster, ok := primary.(*redis.ClusterClient); ok {
		if primary, err = cluster.MasterForKey(ctx, key); err != nil {
			return false, err
		}
	}
	pipe := primary.Pipeline()
	result := write(pipe)
	wait := pipe.Do(ctx, "WAIT", s.cfg.WaitReplicas, (s.timing.redis / 2).Milliseconds())
	if _, err := pipe.Exec(ctx); err != nil {
		return false, err
	}
	if written, err = result.Bool(); !written {
		return false, err
	}
	if replicas, err := wait.Int(); err != nil || replicas < s.cfg.WaitReplicas {
		return false, fmt.Errorf("%d of %d replicas acknowledged the write", replicas, s.cfg.WaitReplicas)
	}
	return true, nil
}
