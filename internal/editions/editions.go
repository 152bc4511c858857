// Package editions tells every pod, through Redis, that an account has been written to.
// An edition is a random value that readers share and a write deletes. No answer goes to Redis.
package editions

import (
	"context"
	_ "embed"
	"errors"
	"maps"
	"math/rand/v2"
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
	// next gathers the scopes to end while sending is true, so that a flood of writes shares a few calls.
	next    *round
	sending bool
	// owed has the scopes for which Redis has failed, each with a count of the writes since.
	// No request waits for Redis about them until their editions have been ended.
	owed map[string]int
}

type round struct {
	scopes map[string]int
	done   chan struct{}
}

// Current returns the scope's edition, or "" while Redis is down.
func (e *Editions) Current(scope string) string {
	e.mu.Lock()
	_, down := e.owed[scope]
	e.mu.Unlock()
	if down {
		return ""
	}
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	edition, err := currentScript.Run(ctx, e.Redis, []string{e.key(scope)}, rand.Uint64(), life.Milliseconds()).Text()
	if err != nil {
		e.Errors.Inc()
		e.mu.Lock()
		defer e.mu.Unlock()
		e.owe(scope)
	}
	return edition
}

// End ends the scope's edition. While Redis is down, it does so as soon as it can.
func (e *Editions) End(scope string) {
	e.mu.Lock()
	if _, down := e.owed[scope]; down {
		e.owed[scope]++
		e.mu.Unlock()
		return
	}
	if e.next == nil {
		e.next = &round{map[string]int{}, make(chan struct{})}
	}
	joined := e.next
	if joined.scopes[scope]++; !e.sending {
		e.sending = true
		go e.send()
	}
	e.mu.Unlock()
	<-joined.done
}

func (e *Editions) key(scope string) string { return e.KeyPrefix + "edition:{" + scope + "}" }

// send ends round after round, until none waits.
func (e *Editions) send() {
	e.mu.Lock()
	defer e.mu.Unlock()
	for e.next != nil {
		r := e.next
		e.next = nil
		for scope := range r.scopes {
			if _, down := e.owed[scope]; down {
				e.owed[scope]++
				delete(r.scopes, scope)
			}
		}
		for scope, err := range e.remove(r.scopes) {
			if err != nil {
				e.owe(scope)
			}
		}
		close(r.done)
	}
	e.sending = false
}

// remove deletes the scopes' editions, and returns how each fared. It lets go of the lock meanwhile.
func (e *Editions) remove(scopes map[string]int) map[string]error {
	e.mu.Unlock()
	defer e.mu.Lock()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	pipe, replies, outcomes := e.Redis.Pipeline(), map[string]*redis.IntCmd{}, map[string]error{}
	for scope := range scopes {
		replies[scope] = pipe.Del(ctx, e.key(scope))
	}
	if _, err := pipe.Exec(ctx); err != nil {
		e.Errors.Inc()
	}
	for scope, reply := range replies {
		outcomes[scope] = reply.Err()
	}
	return outcomes
}

// owe notes that Redis has failed for a scope. It needs the lock.
func (e *Editions) owe(scope string) {
	if e.owed == nil {
		e.owed = map[string]int{}
		go e.settle()
	}
	if _, known := e.owed[scope]; known || len(e.owed) < maxOwed {
		e.owed[scope]++
	}
}

// settle ends the owed editions, until none is left.
func (e *Editions) settle() {
	for settled := false; !settled; {
		time.Sleep(timeout)
		e.mu.Lock()
		before := maps.Clone(e.owed)
		for scope, err := range e.remove(before) {
			// A scope that was written to meanwhile must be ended again.
			if err == nil && e.owed[scope] == before[scope] || errors.Is(err, redis.ErrClosed) {
				delete(e.owed, scope)
			}
		}
		if settled = len(e.owed) == 0; settled {
			e.owed = nil
		}
		e.mu.Unlock()
	}
}
