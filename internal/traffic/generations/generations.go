// Package generations tells every pod, through Redis, that an account has been
// written to, so that no pod reuses a response from before the write.
//
// A generation is a unique value that Redis keeps for each scope, which is usually
// an account. A pod tags each response that it caches with the current generation,
// and reuses the response only while that is still current. A write deletes the
// value, and the next reader starts a new generation. No response goes to Redis.
//
// When Redis fails for a scope, a write may have gone unrecorded. The scope is then
// pending: no request waits for Redis about it, and its generation is unknown, until
// a background loop has managed to delete it.
package generations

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

	"harvest-proxy/internal/base/batch"
	"harvest-proxy/internal/base/redisscript"
)

var (
	//go:embed current.lua
	currentSource string
	currentScript = redis.NewScript(currentSource)
)

const (
	// generationTTL keeps the keys of unused scopes from staying in Redis for good.
	generationTTL = 24 * time.Hour
	// redisTimeout is short, since a request can go on without Redis.
	redisTimeout = 500 * time.Millisecond
	// retryInterval is the time between attempts to end the pending scopes' generations.
	retryInterval = 500 * time.Millisecond
	// maxPending bounds the scopes that are remembered through an outage.
	maxPending = 4096
)

// A Store keeps generations in Redis. It implements proxy.Editions, and is safe for concurrent use.
type Store struct {
	redis     redis.Cmdable
	keyPrefix string
	failures  prometheus.Counter
	// reads and ends let a flood of requests share a few calls to Redis. Their requests are scopes.
	reads batch.Batcher[string, string]
	ends  batch.Batcher[string, struct{}]

	mu sync.Mutex
	// pending has the scopes for which Redis has failed. Each has a counter that goes up
	// with every write, so that retryPending can see one that came during its call.
	// The map is nil unless retryPending is running.
	pending map[string]int
}

// New returns a Store that counts its failed calls to Redis in failures. It makes no call itself.
func New(client redis.Cmdable, keyPrefix string, failures prometheus.Counter) *Store {
	s := &Store{redis: client, keyPrefix: keyPrefix, failures: failures}
	s.reads.Send = s.readBatch
	s.ends.Send = s.endBatch
	return s
}

// Current returns the scope's generation, from a call to Redis that starts after Current did.
// It returns "" if Redis fails or the scope is pending.
func (s *Store) Current(scope string) string {
	if s.isPending(scope) {
		return ""
	}
	// readBatch deals with failures itself.
	generation, _ := s.reads.Do(context.Background(), scope)
	return generation
}

// readBatch returns the generations of scopes, which may repeat. It never returns an
// error: a scope for which Redis fails becomes pending instead, and gets "".
func (s *Store) readBatch(_ context.Context, scopes []string) ([]string, error) {
	toRead := slices.Compact(slices.Sorted(slices.Values(scopes)))
	// A scope may have become pending while this batch waited.
	toRead = slices.DeleteFunc(toRead, s.isPending)
	calls := make([]redisscript.Call, len(toRead))
	for i, scope := range toRead {
		calls[i] = redisscript.Call{Keys: []string{s.key(scope)}, Args: []any{rand.Uint64(), generationTTL.Milliseconds()}}
	}

	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	byScope := map[string]string{}
	for i, result := range redisscript.RunAll(ctx, s.redis, currentScript, calls) {
		generation, err := result.Text()
		if err != nil {
			s.markPending(toRead[i])
			continue
		}
		byScope[toRead[i]] = generation
	}
	if len(byScope) < len(toRead) {
		s.failures.Inc()
	}

	generations := make([]string, len(scopes))
	for i, scope := range scopes {
		generations[i] = byScope[scope]
	}
	return generations, nil
}

// End ends the scope's generation, with a call to Redis that starts after End did.
// If that call fails, or the scope is pending already, the generation ends as soon as Redis is back.
func (s *Store) End(scope string) {
	if s.addWriteIfPending(scope) {
		return
	}
	// endBatch deals with failures itself.
	_, _ = s.ends.Do(context.Background(), scope)
}

// endBatch ends the generations of scopes, which may repeat. It never returns an
// error: a scope for which Redis fails becomes pending instead.
func (s *Store) endBatch(_ context.Context, scopes []string) ([]struct{}, error) {
	toDelete := map[string]int{}
	for _, scope := range scopes {
		// The scope may have become pending while this batch waited.
		if !s.addWriteIfPending(scope) {
			toDelete[scope]++
		}
	}
	for scope, result := range s.deleteKeys(toDelete) {
		if result.Err() != nil {
			s.markPending(scope)
		}
	}
	return make([]struct{}, len(scopes)), nil
}

// deleteKeys deletes the generations of the map's scopes in one pipeline, and returns
// each one's result. In a Cluster, some may fail while others succeed.
func (s *Store) deleteKeys(scopes map[string]int) map[string]*redis.IntCmd {
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	pipe := s.redis.Pipeline()
	results := map[string]*redis.IntCmd{}
	for scope := range scopes {
		results[scope] = pipe.Del(ctx, s.key(scope))
	}
	if _, err := pipe.Exec(ctx); err != nil {
		s.failures.Inc()
	}
	return results
}

// key returns the name of the scope's generation in Redis. Pods of every release must agree on it.
func (s *Store) key(scope string) string { return s.keyPrefix + "edition:{" + scope + "}" }

func (s *Store) isPending(scope string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, pending := s.pending[scope]
	return pending
}

// addWriteIfPending reports whether the scope is pending, and if so leaves a write to retryPending.
func (s *Store) addWriteIfPending(scope string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	_, pending := s.pending[scope]
	if pending {
		s.pending[scope]++
	}
	return pending
}

// markPending records that Redis has failed for a scope, and starts retryPending if it is not running.
func (s *Store) markPending(scope string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.pending == nil {
		s.pending = map[string]int{}
		go s.retryPending()
	}
	if _, known := s.pending[scope]; known || len(s.pending) < maxPending {
		s.pending[scope]++
	}
}

// retryPending ends the generations of the pending scopes, and returns once none is left.
func (s *Store) retryPending() {
	for {
		time.Sleep(retryInterval)
		s.mu.Lock()
		attempted := maps.Clone(s.pending)
		s.mu.Unlock()
		results := s.deleteKeys(attempted)
		if s.clearEnded(attempted, results) {
			return
		}
	}
}

// clearEnded removes the scopes that an attempt has ended from pending, and reports
// whether none is left. attempted is a copy of pending from before that attempt.
func (s *Store) clearEnded(attempted map[string]int, results map[string]*redis.IntCmd) (empty bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for scope, result := range results {
		// A scope that was written to during the attempt must be ended again.
		ended := result.Err() == nil && s.pending[scope] == attempted[scope]
		shutDown := errors.Is(result.Err(), redis.ErrClosed)
		if ended || shutDown {
			delete(s.pending, scope)
		}
	}
	if len(s.pending) > 0 {
		return false
	}
	s.pending = nil
	return true
}
