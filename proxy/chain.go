package proxy

import (
	"net/http"
	"time"

	"harvest-proxy/internal/harvest"
)

// A stage does one thing to a request or to its answer, and calls the next stage for the rest.
type stage interface {
	// serve returns Harvest's answer, whatever its status, or one of the proxy's own errors.
	serve(r *request, p *progress) (*answer, error)
}

// progress is what the stages learn of one request as it goes.
type progress struct {
	// pass is what it is to be sent with.
	pass pass
	// The time that it has spent in the queue for slots, and waiting for Harvest's response headers.
	queued, atHarvest time.Duration
}

// newChain returns the stages that are configured. A request passes them from the last line to the first.
func newChain(cfg Config, dialect *harvest.Dialect, limits limits) stage {
	passes := passes{cfg.Grants, dialect.NeedsAccount()}
	var chain stage = &addToken{newOutbound(cfg, dialect), newSender(cfg, limits)}
	chain = &noteThrottling{chain, dialect.ThrottleStatus, cfg.Metrics.UpstreamThrottled}
	if cfg.Pacer != nil {
		chain = &pace{chain, cfg.Pacer, passes, cfg.Metrics.RateLimitWait}
	}
	chain = &replay{chain, passes}
	return &relink{chain, dialect, cfg.Upstream.Host}
}

// A handler takes each request in, passes it down the chain, relays the answer, and makes one record of it all.
type handler struct {
	recorder *recorder
	intake   *intake
	chain    stage
}

func (h *handler) ServeHTTP(w http.ResponseWriter, in *http.Request) {
	rec := h.recorder.begin(w)
	// Deferred, because an answer that breaks off ends the handler with a panic.
	defer rec.end()
	if err := h.serve(w, in, rec); err != nil {
		rec.fail(err)
	}
	rec.finished = true
}

func (h *handler) serve(w http.ResponseWriter, in *http.Request, rec *record) error {
	r := &rec.request
	defer h.intake.release(w, r)
	if err := h.intake.take(w, in, r); err != nil {
		return err
	}
	a, err := h.chain.serve(r, &rec.progress)
	if err != nil {
		return err
	}
	defer a.close()
	return relay(w, a, rec.answering)
}
