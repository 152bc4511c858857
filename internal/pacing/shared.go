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
	ok = p.ask(t.windows, func() (err error) {
		if w := t.windows[0]; p.canBatch(t, patience) {
			first, taken, failure := w.batcher.join(w, t.id)
			if taken || failure != nil {
				return failure
			}
			if first {
				defer func() { w.batcher.leave(p.cfg.Redis, w, err) }()
			}
		}
		wait, err = p.runTurn(t, patience)
		return err
	})
	return wait, ok
}

// canBatch reports whether t is new, needs one window, and as far as this pod knows has a slot there.
func (p *Pacer) canBatch(t *ticket, patience time.Duration) bool {
	if t.queued || len(t.windows) > 1 || patience == leaving {
		return false
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return t.windows[0].wait(0, time.Now()) == 0
}

func (p *Pacer) runTurn(t *ticket, patience time.Duration) (time.Duration, error) {
	ctx, cancel := bounded()
	defer cancel()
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
	p.ask([]*window{w}, func() error {
		ctx, cancel := bounded()
		defer cancel()
		return pauseScript.Run(ctx, p.cfg.Redis, w.keys[:1], d.Milliseconds()).Err()
	})
}

// ask makes a call about the windows, unless Redis is known to be down.
func (p *Pacer) ask(windows []*window, call func() error) (ok bool) {
	if o := p.outage.Load(); o != nil {
		if o.probing.CompareAndSwap(false, true) {
			go p.probe(o)
		}
		return false
	}
	err := p.counted(call())
	if err != nil && p.outage.CompareAndSwap(nil, &outage{windows: windows}) {
		p.cfg.Log.Warn("Redis is unavailable; this pod paces alone", "error", secret.Unquoted(err))
	}
	return err == nil
}

// probe looks for the outage's end, so that no request has to wait for that.
func (p *Pacer) probe(o *outage) {
	defer o.probing.Store(false)
	time.Sleep(redisTimeout)
	_, err := p.runTurn(&ticket{arrived: time.Now(), windows: o.windows}, leaving)
	if p.counted(err) == nil && p.outage.CompareAndSwap(o, nil) {
		p.cfg.Log.Info("pacing is shared again")
	}
}

// bounded returns the context of a call to Redis. It is not the caller's, whose hanging up says nothing about Redis.
func bounded() (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.Background(), redisTimeout)
}

func (p *Pacer) counted(err error) error {
	if err != nil {
		p.cfg.Metrics.StoreErrors.Inc()
	}
	return err
}
