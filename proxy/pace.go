package proxy

import (
	"cmp"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/harvest"
)

const (
	// maxSlotAge is how late a slot may be used. Any later, Harvest could count the
	// request together with the one that gets the slot next.
	maxSlotAge = 250 * time.Millisecond
	// assumedPause is for a 429 that does not say how long.
	assumedPause = 5 * time.Second
)

// pace holds each sending until it has a slot, and pauses the account when Harvest throttles it.
type pace struct {
	next   stage
	pacer  Pacer
	passes passes
	waits  prometheus.Histogram
}

func (s *pace) serve(r *request, p *progress) (*answer, error) {
	if r.identity {
		return s.next.serve(r, p)
	}
	if err := s.awaitSlot(r, p); err != nil {
		return nil, err
	}
	a, err := s.next.serve(r, p)
	if err == nil && a.throttledFor > 0 {
		a.paused = s.pacer.Pause(payer(r, p.pass), r.report, a.throttledFor)
	}
	return a, err
}

// payer names whose rate limit the request counts against.
func payer(r *request, p pass) string {
	if account := r.accountWith(p); account != "" {
		return "account:" + account
	}
	return "user:" + r.user
}

func (s *pace) awaitSlot(r *request, p *progress) error {
	for {
		waited, err := s.pacer.Wait(caller.With(r.ctx, r.caller.name), payer(r, p.pass), r.report, p.queued)
		p.queued, p.refused = p.queued+waited, err != nil && r.ctx.Err() == nil
		s.waits.Observe(waited.Seconds())
		if err != nil || waited == 0 {
			return err
		}
		// The grant may have been refreshed or deleted meanwhile.
		taken := time.Now()
		if p.pass, err = s.passes.get(r, p.pass); err != nil || time.Since(taken) < maxSlotAge {
			return err
		}
	}
}

// noteThrottling recognises the answers in which Harvest says that its limit was passed.
type noteThrottling struct {
	next stage
	// status is the dialect's own for that, which counts only with a Retry-After.
	status int
	count  prometheus.Counter
}

func (s *noteThrottling) serve(r *request, p *progress) (*answer, error) {
	a, err := s.next.serve(r, p)
	if err != nil {
		return nil, err
	}
	switch a.StatusCode {
	case http.StatusTooManyRequests:
		a.throttledFor = cmp.Or(harvest.RetryAfter(a.Header), assumedPause)
		// Without a header that they can read, some clients try again at once.
		if _, err := strconv.ParseUint(a.Header.Get("Retry-After"), 10, 31); err != nil {
			a.Header.Set("Retry-After", wholeSeconds(a.throttledFor+time.Second-1))
		}
	case s.status:
		a.throttledFor = harvest.RetryAfter(a.Header)
	}
	if a.throttledFor > 0 {
		s.count.Inc()
	}
	return a, nil
}
