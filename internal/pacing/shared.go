package pacing

import (
	"context"
	_ "embed"
	"sync/atomic"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/secret"
)

var (
	//go:embed lua/turn.lua
	turnSource string
	turnScript = redis.NewScript(turnSource)
	//go:embed lua/pause.lua
	pauseSource string
	pauseScript = redis.NewScript(pauseSource)
)

// redisTimeout is short, since the request can do without the answer.
const redisTimeout = 500 * time.Millisecond

// An outage lasts from a failed call to Redis until a probe gets through.
type outage struct {
	// windows are those that failed. In a Cluster, others may be on other shards.
	windows []*window
	probing atomic.Bool
}

// sharedTurn is turn in the windows that all pods share. It reports false if Redis is down.
func (p *Pacer) sharedTurn(t *ticket, patience time.Duration) (wait time.Duration, ok bool) {
	ok = p.ask(t.windows, func(ctx context.Context) (err error) {
		wait, err = p.runTurn(ctx, t, patience)
		return err
	})
	return wait, ok
}

func (p *Pacer) runTurn(ctx context.Context, t *ticket, patience time.Duration) (time.Duration, error) {
	now, keys := time.Now(), make([]string, 0, 4*len(t.windows))
	args := append(make([]any, 0, 9), t.id, now.Sub(t.arrived).Microseconds(), patience.Microseconds())
	p.mu.Lock()
	for _, w := range t.windows {
		// Redis knows nothing of the slots and pauses that the pod took during an outage.
		least := w.wait(0, now)
		keys, args = append(keys, w.keys[:]...), append(args, w.limit.Count, w.limit.hold().Microseconds(), least.Microseconds())
	}
	p.mu.Unlock()
	microseconds, err := turnScript.Run(ctx, p.cfg.Redis, keys, args...).Int64()
	return time.Duration(microseconds) * time.Microsecond, err
}

func (p *Pacer) sharedPause(w *window, d time.Duration) {
	p.ask([]*window{w}, func(ctx context.Context) error {
		return pauseScript.Run(ctx, p.cfg.Redis, w.keys[:1], d.Milliseconds()).Err()
	})
}

// ask makes a call about the windows, unless Redis is known to be down.
func (p *Pacer) ask(windows []*window, call func(context.Context) error) (ok bool) {
	if o := p.outage.Load(); o != nil {
		if o.probing.CompareAndSwap(false, true) {
			go p.probe(o)
		}
		return false
	}
	err := p.bounded(call)
	if err != nil && p.outage.CompareAndSwap(nil, &outage{windows: windows}) {
		p.cfg.Log.Warn("Redis is unavailable; this pod paces alone", "error", secret.Unquoted(err))
	}
	return err == nil
}

// probe looks for the outage's end, so that no request has to wait for that.
func (p *Pacer) probe(o *outage) {
	defer o.probing.Store(false)
	time.Sleep(redisTimeout)
	err := p.bounded(func(ctx context.Context) error {
		_, err := p.runTurn(ctx, &ticket{arrived: time.Now(), windows: o.windows}, leaving)
		return err
	})
	if err == nil && p.outage.CompareAndSwap(o, nil) {
		p.cfg.Log.Info("pacing is shared again")
	}
}

func (p *Pacer) bounded(call func(context.Context) error) error {
	// Not the caller's context: its hanging up says nothing about Redis.
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	err := call(ctx)
	if err != nil {
		p.cfg.Metrics.StoreErrors.Inc()
	}
	return err
}
