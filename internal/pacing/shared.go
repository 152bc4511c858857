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
	// window is the one that failed. In a Cluster, others may be on other shards.
	window  *window
	probing atomic.Bool
}

// sharedTurn is turn in the windows that all pods share. It reports false if Redis is down.
func (p *Pacer) sharedTurn(t *ticket, patience time.Duration) (wait time.Duration, ok bool) {
	keys := make([]string, 0, 4*len(t.windows))
	args := append(make([]any, 0, 7), t.id, time.Since(t.arrived).Microseconds(), patience.Microseconds())
	for _, w := range t.windows {
		keys, args = append(keys, w.keys[:]...), append(args, w.limit.Count, w.limit.hold().Microseconds())
	}
	ok = p.ask(t.windows[0], func(ctx context.Context) error {
		microseconds, err := turnScript.Run(ctx, p.cfg.Redis, keys, args...).Int64()
		wait = time.Duration(microseconds) * time.Microsecond
		return err
	})
	return wait, ok
}

func (p *Pacer) sharedPause(w *window, d time.Duration) {
	p.ask(w, func(ctx context.Context) error { return p.writePause(ctx, w, d) })
}

func (p *Pacer) writePause(ctx context.Context, w *window, d time.Duration) error {
	return pauseScript.Run(ctx, p.cfg.Redis, w.keys[:1], d.Milliseconds()).Err()
}

// ask makes a call about w, unless Redis is known to be down.
func (p *Pacer) ask(w *window, call func(context.Context) error) (ok bool) {
	if o := p.outage.Load(); o != nil {
		if o.probing.CompareAndSwap(false, true) {
			go p.probe(o)
		}
		return false
	}
	// Not the caller's context: its hanging up says nothing about Redis.
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	err := call(ctx)
	if err == nil {
		return true
	}
	p.cfg.Metrics.StoreErrors.Inc()
	if p.outage.CompareAndSwap(nil, &outage{window: w}) {
		p.cfg.Log.Warn("Redis is unavailable; this pod paces alone", "error", secret.Unquoted(err))
	}
	return false
}

// probe looks for the outage's end, so that no request has to wait for that.
func (p *Pacer) probe(o *outage) {
	ctx, cancel := context.WithTimeout(context.Background(), redisTimeout)
	defer cancel()
	// A write, since a Redis that is read-only still answers reads.
	if p.writePause(ctx, o.window, time.Millisecond) == nil {
		p.outage.Store(nil)
		p.cfg.Log.Info("pacing is shared again")
		return
	}
	p.cfg.Metrics.StoreErrors.Inc()
	<-ctx.Done()
	o.probing.Store(false)
}
