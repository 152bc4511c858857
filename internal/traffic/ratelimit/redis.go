package ratelimit

import (
	"context"
	_ "embed"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/secret"
)

var (
	//go:embed lua/acquire.lua
	acquireSource string
	acquireScript = redis.NewScript(acquireSource)
	//go:embed lua/pause.lua
	pauseSource string
	pauseScript = redis.NewScript(pauseSource)
)

const (
	// redisTimeout is short, since a request can go on without Redis.
	redisTimeout = 500 * time.Millisecond
	// probeDelay comes before each probe, and so limits how often a Redis that is down is tried.
	probeDelay = 500 * time.Millisecond
)

// sharedWindows is the pod's access to the windows in Redis, which all pods share.
// After a failed call it makes no more for requests, until a probe finds that Redis is back.
type sharedWindows struct {
	redis    redis.Scripter
	failures prometheus.Counter
	log      *slog.Logger
	// outage is nil while Redis works.
	outage atomic.Pointer[outage]
}

// An outage lasts from a failed call to Redis until a probe succeeds.
type outage struct {
	// set is the one whose call failed. The probe uses its keys, since in a Cluster other keys may be on healthy shards.
	set *windowSet
	// probing is true while a probe is under way.
	probing atomic.Bool
}

// tryAcquire runs an attempt in Redis, and returns the time until its turn. It reports false if Redis is down.
func (s *sharedWindows) tryAcquire(a attempt) (wait time.Duration, ok bool) {
	if s.inOutage() {
		return 0, false
	}
	microseconds, err := a.set.attempts.Do(context.Background(), a)
	if err != nil {
		s.recordFailure(a.set, err)
		return 0, false
	}
	return time.Duration(microseconds) * time.Microsecond, true
}

// runAcquireScript runs attempts on one windowSet in one round trip, and returns each one's wait in microseconds.
func (s *sharedWindows) runAcquireScript(_ context.Context, attempts []attempt) ([]int64, error) {
	ctx, cancel := redisContext()
	defer cancel()
	set := attempts[0].set
	args := set.scriptArgs(attempts)
	return acquireScript.Run(ctx, s.redis, set.keys, args...).Int64Slice()
}

// pause stops the set's own window for d, in every pod, unless Redis is down.
func (s *sharedWindows) pause(set *windowSet, d time.Duration) {
	if s.inOutage() {
		return
	}
	ctx, cancel := redisContext()
	defer cancel()
	keys := []string{set.own.pauseKey()}
	if err := pauseScript.Run(ctx, s.redis, keys, d.Milliseconds()).Err(); err != nil {
		s.recordFailure(set, err)
	}
}

// inOutage reports whether Redis is known to be down. If it is, inOutage sees to it that a probe is under way.
func (s *sharedWindows) inOutage() bool {
	o := s.outage.Load()
	if o == nil {
		return false
	}
	first := o.probing.CompareAndSwap(false, true)
	if first {
		go s.probe(o)
	}
	return true
}

// recordFailure counts a failed call about a set, and starts an outage if there is none.
func (s *sharedWindows) recordFailure(set *windowSet, err error) {
	s.failures.Inc()
	started := s.outage.CompareAndSwap(nil, &outage{set: set})
	if started {
		s.log.Warn("Redis is unavailable; this pod paces alone", "error", secret.Unquoted(err))
	}
}

// probe ends the outage if Redis is back. It runs in the background, so that no request waits to find that out.
func (s *sharedWindows) probe(o *outage) {
	defer o.probing.Store(false)
	time.Sleep(probeDelay)
	// This runs the real script, but takes no slot.
	harmless := attempt{request: newRequest(o.set, naming.OtherCaller, time.Now()), timeout: leaveQueue}
	if _, err := s.runAcquireScript(context.Background(), []attempt{harmless}); err != nil {
		s.failures.Inc()
		return
	}
	ended := s.outage.CompareAndSwap(o, nil)
	if ended {
		s.log.Info("pacing is shared again")
	}
}

// redisContext returns the context for a call to Redis. It is not derived from a
// request's, because a client that hangs up says nothing about the health of Redis.
func redisContext() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), redisTimeout)
}
