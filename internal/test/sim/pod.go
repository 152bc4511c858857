package sim

import (
	"context"
	"log/slog"
	"strconv"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/test/testrig"
)

const refreshAhead = 4 * time.Hour

// A pod is one run of the real token store.
type pod struct {
	*process
	*store.Parts
	name string
	link *link
	// Until localFailureUntil, it cannot reach Harvest or has a stale client secret.
	localFailureUntil time.Duration
	// stopServing ends its requests and its upkeep.
	stopServing context.CancelFunc
	stopping    bool
	// closedAt is when its store began to close, or zero.
	closedAt time.Duration
}

func (w *world) newParts(s *process, db store.DB, name string, refresh func(context.Context, secret.Value) grant.Response) *store.Parts {
	log := slog.New(slog.DiscardHandler)
	if w.steps != nil {
		log = slog.New(slog.NewTextHandler(stepWriter{w, name}, &slog.HandlerOptions{ReplaceAttr: withoutTime}))
	}
	return testrig.Must(store.New(store.Config{
		DB: db, Sched: s, Codec: w.codec, Refresh: refresh,
		RefreshAhead: refreshAhead, CacheTTL: 2 * time.Second, CacheSize: cache.MaxGrants, WatchBatchSize: w.watchBatchSize,
		// A command runs on the operator's process, which outlasts it.
		OnlyUpkeepWatches: s == w.operator,
		Metrics:           w.metrics, Log: log,
	}))
}

// startIdlePod starts a pod that gets no requests yet. It returns a context that ends when the pod stops serving.
func (w *world) startIdlePod() (*pod, context.Context) {
	w.started++
	w.checker.noteStart()
	p := &pod{process: &process{loop: w.loop}, name: "pod" + strconv.Itoa(w.started)}
	if w.chance(0.2) {
		p.skew = pick(w.loop, time.Hour, -time.Hour)
	}
	w.step("%s starts, with its clock %v off", p.name, p.skew)
	p.link = newLink(w.redis, p.process)
	p.Parts = w.newParts(p.process, p.link, p.name, func(ctx context.Context, token secret.Value) grant.Response { return w.endpoint.call(ctx, p, token) })
	ctx, stop := context.WithCancel(context.Background())
	p.stopServing, w.pods = stop, append(w.pods, p)
	p.Go(func() { p.RunUpkeep(ctx, w.interval) })
	return p, ctx
}

// startPod starts a pod that sweeps, and that is asked for the first users' tokens.
func (w *world) startPod() {
	p, ctx := w.startIdlePod()
	p.Go(func() {
		for p.Wait(ctx, nil, w.between(0, 8*time.Second)); ctx.Err() == nil; p.Wait(ctx, nil, w.between(0, 8*time.Second)) {
			user := pick(w.loop, w.users[:min(len(w.users)-1, 4)]...)
			p.Go(func() { _ = w.request(ctx, p, user) })
		}
	})
}

// request does what the proxy does for one call to Harvest's API.
func (w *world) request(ctx context.Context, p *pod, user string) error {
	r, err := p.Tokens.Token(ctx, user)
	if err != nil {
		return err
	}
	// A wrong account id gives a 401 too.
	if w.send(p, user, r) && !w.chance(0.05) {
		return nil
	}
	if r, err = p.Tokens.Renew(ctx, user, r.Access); err == nil && !w.send(p, user, r) {
		return grant.ErrReauthorize
	}
	return err
}

func (w *world) send(p *pod, user string, r *grant.Record) (accepted bool) {
	if a := w.harvest.owner(r.Access); a == nil || a.user != user {
		w.fail("%s sent %q in a request of %s", p.name, r.Access.Reveal(), user)
	}
	return w.harvest.lives(r.Access)
}

// stop shuts the pod down, as SIGTERM does. It calls done with the error that the pod would exit with.
func (w *world) stop(p *pod, done func(error)) {
	p.stopping = true
	p.Go(func() {
		p.stopServing()
		// Requests in flight can take a while.
		p.sleep(pick(w.loop, 0, 0, w.between(0, 20*time.Second)))
		p.closedAt = w.now
		ctx, cancel := p.WithTimeout(context.Background(), 25*time.Second)
		defer cancel()
		err := p.Close(ctx)
		w.step("%s exits: %v", p.name, err)
		done(err)
		w.kill(p)
	})
}
