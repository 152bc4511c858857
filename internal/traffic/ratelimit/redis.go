package ratelimit

import (
	"context"
	_ "embed"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/batch"
	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/redisscript"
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
//
// However many requests and accounts there are, it has at most one call for attempts and one for pauses
// under way. So its calls do not queue for connections, and their timeout measures only Redis.
type sharedWindows struct {
	redis    redis.Cmdable
	failures prometheus.Counter
	log      *slog.Logger
	attempts batch.Batcher[attempt, time.Duration]
	pauses   batch.Batcher[pause, struct{}]
	// roundTrip is how long the last successful call for attempts took. Only sendAttempts uses it.
	roundTrip time.Duration
	// outage is nil while Redis works.
	outage atomic.Pointer[outage]
}

func newSharedWindows(client redis.Cmdable, failures prometheus.Counter, log *slog.Logger) *sharedWindows {
	s := &sharedWindows{redis: client, failures: failures, log: log}
	s.attempts.Send = s.sendAttempts
	s.pauses.Send = s.sendPauses
	// A request that has waited through one failed call goes by the local windows, and does not wait for another.
	s.attempts.FailFast = true
	s.pauses.FailFast = true
	return s
}

// A pause stops a set's own window for some time.
type pause struct {
	set    *windowSet
	length time.Duration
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
	wait, err := s.attempts.Do(context.Background(), a)
	return wait, err == nil
}

// sendAttempts runs the script once for each set that attempts has, all in one round trip. It returns each attempt's wait.
func (s *sharedWindows) sendAttempts(_ context.Context, attempts []attempt) ([]time.Duration, error) {
	var sets []*windowSet
	attemptsBySet := map[*windowSet][]attempt{}
	for _, a := range attempts {
		if attemptsBySet[a.set] == nil {
			sets = append(sets, a.set)
		}
		attemptsBySet[a.set] = append(attemptsBySet[a.set], a)
	}
	// A request whose turn has come may wait for the call that is under way, and then makes its own.
	lateness := 2 * s.roundTrip
	calls := make([]redisscript.Call, len(sets))
	for i, set := range sets {
		calls[i] = redisscript.Call{Keys: set.keys, Args: set.scriptArgs(attemptsBySet[set], lateness)}
	}

	began := time.Now()
	microsecondsBySet := map[*windowSet][]int64{}
	for i, result := range s.run(acquireScript, calls) {
		microseconds, err := result.Int64Slice()
		if err != nil {
			s.recordFailure(sets[i], err)
			return nil, err
		}
		microsecondsBySet[sets[i]] = microseconds
	}
	s.roundTrip = time.Since(began)

	waits := make([]time.Duration, len(attempts))
	for i, a := range attempts {
		remaining := microsecondsBySet[a.set]
		waits[i] = time.Duration(remaining[0]) * time.Microsecond
		microsecondsBySet[a.set] = remaining[1:]
	}
	return waits, nil
}

// pause stops the set's own window for d, in every pod, unless Redis is down.
func (s *sharedWindows) pause(set *windowSet, d time.Duration) {
	if s.inOutage() {
		return
	}
	// sendPauses records a failure itself.
	_, _ = s.pauses.Do(context.Background(), pause{set: set, length: d})
}

func (s *sharedWindows) sendPauses(_ context.Context, pauses []pause) ([]struct{}, error) {
	calls := make([]redisscript.Call, len(pauses))
	for i, p := range pauses {
		calls[i] = redisscript.Call{Keys: []string{p.set.own.pauseKey()}, Args: []any{p.length.Milliseconds()}}
	}
	for i, result := range s.run(pauseScript, calls) {
		if err := result.Err(); err != nil {
			s.recordFailure(pauses[i].set, err)
			return nil, err
		}
	}
	return make([]struct{}, len(pauses)), nil
}

// run makes one round trip. Its context is not derived from a request's, because
// a client that hangs up says nothing about the health of Redis.
func (s *sharedWindows) run(script *redis.Script, calls []redisscript.Call) []*redis.Cmd {
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	return redisscript.RunAll(ctx, s.redis, script, calls)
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
	if _, err := s.attempts.Do(context.Background(), harmless); err != nil {
		return
	}
	ended := s.outage.CompareAndSwap(o, nil)
	if ended {
		s.log.Info("pacing is shared again")
	}
}
