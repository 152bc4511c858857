// Package editions tells every pod, through Redis, that an account has been written to.
// An edition is a random value that readers share and a write deletes. No answer goes to Redis.
package editions

import (
	"context"
	_ "embed"
	"errors"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"
)

var (
	//go:embed current.lua
	currentSource string
	currentScript = redis.NewScript(currentSource)
)

const (
	life = 24 * time.Hour
	// timeout is short, since the request can do without the answer.
	timeout = 500 * time.Millisecond
	// maxOwed bounds the scopes that are remembered through an outage.
	maxOwed = 4096
)

// Editions implements proxy.Editions. Its exported fields are required.
type Editions struct {
	Redis     redis.Cmdable
	KeyPrefix string
	Errors    prometheus.Counter

	mu sync.Mutex
	// owed has the scopes for which Redis has failed, each with a count of the writes since.
	// No request waits for Redis about them until their editions have been ended.
	owed map[string]int
}

// Current returns the scope's edition, or "" while Redis is down.
func (e *Editions) Current(scope string) (edition string) {
	e.ask(scope, 0, func(ctx context.Context) (err error) {
		edition, err = currentScript.Run(ctx, e.Redis, []string{e.key(scope)}, rand.Uint64(), life.Milliseconds()).Text()
		return err
	})
	return edition
}

// End ends the scope's edition. While Redis is down, it does so as soon as it can.
func (e *Editions) End(scope string) {
	e.ask(scope, 1, func(ctx context.Context) error { return e.Redis.Del(ctx, e.key(scope)).Err() })
}

func (e *Editions) key(scope string) string { return e.KeyPrefix + "edition:{" + scope + "}" }

func (e *Editions) ask(scope string, writes int, call func(context.Context) error) {
	if !e.owe(scope, writes, false) && e.bounded(call) != nil {
		e.owe(scope, writes, true)
	}
}

// bounded does not go by the caller's context: one that hangs up may still have written.
func (e *Editions) bounded(call func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	err := call(ctx)
	if err != nil {
		e.Errors.Inc()
	}
	return err
}

// owe adds to what a scope is owed, and reports whether it is owed anything. Only a failure starts a debt.
func (e *Editions) owe(scope string, writes int, failed bool) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	if _, owed := e.owed[scope]; !owed && (!failed || len(e.owed) >= maxOwed) {
		return false
	}
	if e.owed == nil {
		e.owed = map[string]int{}
		go e.settle()
	}
	e.owed[scope] += writes
	return true
}

// settle ends the owed editions, until none is left.
func (e *Editions) settle() {
	for {
		time.Sleep(timeout)
		e.mu.Lock()
		owed := maps.Clone(e.owed)
		e.mu.Unlock()
		scopes, ends := slices.Collect(maps.Keys(owed)), []redis.Cmder(nil)
		err := e.bounded(func(ctx context.Context) (err error) {
			ends, err = e.Redis.Pipelined(ctx, func(pipe redis.Pipeliner) error {
				for _, scope := range scopes {
					pipe.Del(ctx, e.key(scope))
				}
				return nil
			})
			return err
		})
		if errors.Is(err, redis.ErrClosed) || e.strike(owed, scopes, ends) {
			return
		}
	}
}

// strike forgets the scopes that were ended and not written to since, and reports whether that was all.
func (e *Editions) strike(owed map[string]int, scopes []string, ends []redis.Cmder) bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	for i, end := range ends {
		if scope := scopes[i]; end.Err() == nil && e.owed[scope] == owed[scope] {
			delete(e.owed, scope)
		}
	}
	if len(e.owed) == 0 {
		e.owed = nil
	}
	return e.owed == nil
}
