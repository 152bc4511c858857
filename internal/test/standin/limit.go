package standin

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"
)

// A Limit allows Count calls in any stretch of Period.
type Limit struct {
	Count  int
	Period time.Duration
}

// String writes l as the proxy's settings do.
func (l Limit) String() string { return fmt.Sprint(l.Count, "/", l.Period) }

// A tally is the calls that count against one limit of one account or token.
type tally struct {
	calls        []time.Time
	blockedUntil time.Time
}

// wait returns how long it is until another call is allowed.
func (t *tally) wait(limit Limit, now time.Time) time.Duration {
	for len(t.calls) > 0 && now.Sub(t.calls[0]) >= limit.Period {
		t.calls = t.calls[1:]
	}
	if len(t.calls) < limit.Count {
		return t.blockedUntil.Sub(now)
	}
	return max(t.blockedUntil.Sub(now), t.calls[0].Add(limit.Period).Sub(now))
}

// Throttled counts the calls that were refused for being over a limit.
func (h *Harvest) Throttled() (n int) {
	h.locked(func() { n = h.throttled })
	return n
}

// throttle answers a call that is over a limit, and reports whether it was. A
// report counts against both limits.
func (h *Harvest) throttle(w http.ResponseWriter, r *http.Request, account string) bool {
	if h.options.Unlimited {
		return false
	}
	if h.options.LimitPerToken {
		account = bearer(r)
	}
	limits := map[string]Limit{account: cmp.Or(h.options.Limit, Limit{100, 15 * time.Second})}
	if strings.Contains(r.URL.Path, "/v2/reports/") {
		limits[account+" reports"] = cmp.Or(h.options.ReportsLimit, Limit{100, 15 * time.Minute})
	}
	wait := h.count(limits)
	if wait == 0 {
		return false
	}
	status := http.StatusTooManyRequests
	if h.options.V1 {
		status = http.StatusServiceUnavailable
	}
	w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
	w.Header().Set("Content-Type", "text/html")
	w.WriteHeader(status)
	fmt.Fprintln(w, "<html><body>Slow down.</body></html>")
	return true
}

func (h *Harvest) count(limits map[string]Limit) (wait time.Duration) {
	h.mu.Lock()
	defer h.mu.Unlock()
	now := time.Now()
	for name, limit := range limits {
		t := cmp.Or(h.tallies[name], &tally{})
		h.tallies[name] = t
		if h.options.V1 && t.wait(limit, now) > 0 {
			// Each call while blocked starts the block anew.
			t.blockedUntil = now.Add(limit.Period)
		}
		wait = max(wait, t.wait(limit, now))
	}
	if wait > 0 {
		h.throttled++
		return wait
	}
	for name := range limits {
		h.tallies[name].calls = append(h.tallies[name].calls, now)
	}
	return 0
}
