package proxy

import (
	"context"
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
	// calls counts its sendings, and refused means that it was denied a slot.
	calls   int
	refused bool
	// lead is set while it asks for a slot on behalf of identical requests.
	lead *lead
	// reuse is set if its answer may be reused.
	reuse *reuseTerms
	// merged means that it has the answer to another's call, and cacheStatus is what reuse has done.
	merged      bool
	cacheStatus string
}

// newChain returns the stages that are configured. A request passes them from the last line to the first.
func newChain(cfg Config, dialect *harvest.Dialect, limits limits) stage {
	passes := passes{cfg.Grants, dialect.NeedsAccount()}
	outbound, editions := newOutbound(cfg, dialect), &editions{shared: cfg.Editions, perAccount: dialect.NeedsAccount()}
	var chain stage = &addToken{outbound, newSender(cfg, limits)}
	chain = &noteThrottling{chain, dialect.ThrottleStatus, cfg.Metrics.UpstreamThrottled}
	chain = depart{chain}
	if cfg.Pacer != nil {
		chain = &pace{chain, cfg.Pacer, passes, cfg.Metrics.RateLimitWait}
	}
	chain = &replay{chain, passes}
	merged, reused := cfg.Metrics.CallsSaved.WithLabelValues("merged"), cfg.Metrics.CallsSaved.WithLabelValues("reused")
	if cfg.Pacer != nil || len(cfg.Reuse) > 0 {
		chain = &merge{chain, &outbound, newFlights(), newKeeper(limits), merged}
	}
	chain = &endReuse{chain, editions}
	if len(cfg.Reuse) > 0 {
		chain = &reuse{chain, newReusePolicy(cfg, dialect), &outbound, passes, editions, newShelf(limits.shelf), reused}
	}
	chain = &relink{chain, dialect, cfg.Upstream.Host}
	return &answerRefresh{chain, passes, dialect.TokenLife}
}

// depart is the point at which a request has its slot, and is about to be sent.
type depart struct{ next stage }

func (s depart) serve(r *request, p *progress) (*answer, error) {
	if p.lead != nil {
		if r = p.lead.depart(p.reuse); r == nil {
			// An identical request had its slot first.
			return nil, context.Canceled
		}
	}
	p.calls++
	return s.next.serve(r, p)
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
	if r.audited() {
		rec.receipt = receiptOf(a)
	}
	return relay(w, a, rec.answering)
}
