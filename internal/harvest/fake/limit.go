package fake

import (
	"cmp"
	"fmt"
	"math"
	"net/http"
	"strconv"
	"strings"
	"sync"
	"time"
)

// A Limit allows Count calls in any stretch of Period.
type Limit struct {
	Count  int
	Period time.Duration
}

// These are the limits of the real Harvest.
var (
	harvestLimit        = Limit{Count: 100, Period: 15 * time.Second}
	harvestReportsLimit = Limit{Count: 100, Period: 15 * time.Minute}
)

// String writes l as the proxy's settings do.
func (l Limit) String() string { return fmt.Sprint(l.Count, "/", l.Period) }

// A window holds the recent calls that count against one limit of one account or token.
type window struct {
	calls        []time.Time
	blockedUntil time.Time
}

// wait returns how long it is until another call is allowed. That is zero or less if one is allowed now.
func (w *window) wait(limit Limit, now time.Time) time.Duration {
	for len(w.calls) > 0 && now.Sub(w.calls[0]) >= limit.Period {
		w.calls = w.calls[1:]
	}
	if len(w.calls) < limit.Count {
		return w.blockedUntil.Sub(now)
	}
	return max(w.blockedUntil.Sub(now), w.calls[0].Add(limit.Period).Sub(now))
}

// A limiter enforces the rate limits.
type limiter struct {
	options Options

	mu        sync.Mutex
	windows   map[string]*window
	throttled int
}

// Throttled counts the calls that were refused for being over a limit.
func (l *limiter) Throttled() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.throttled
}

// throttle counts a call against the account's limits, a report against both. If the call
// is over a limit, throttle writes the refusal and reports true.
func (l *limiter) throttle(w http.ResponseWriter, r *http.Request, account string) bool {
	if l.options.Unlimited {
		return false
	}
	if l.options.LimitPerToken {
		account = bearer(r)
	}
	limits := map[string]Limit{account: cmp.Or(l.options.Limit, harvestLimit)}
	if strings.Contains(r.URL.Path, "/v2/reports/") {
		limits[account+" reports"] = cmp.Or(l.options.ReportsLimit, harvestReportsLimit)
	}
	wait := l.admit(limits)
	if wait == 0 {
		return false
	}
	status := http.StatusTooManyRequests
	if l.options.V1 {
		status = http.StatusServiceUnavailable
	}
	w.Header().Set("Retry-After", strconv.Itoa(int(math.Ceil(wait.Seconds()))))
	w.Header().Set("Content-Type", "text/html")
	w.WriteHeader(status)
	fmt.Fprintln(w, "<html><body>Slow down.</body></html>")
	return true
}

// admit counts a call in each of the named windows and returns zero, or else returns the time until one is allowed.
func (l *limiter) admit(limits map[string]Limit) (wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for name, limit := range limits {
		w := cmp.Or(l.windows[name], &window{})
		l.windows[name] = w
		if l.options.V1 && w.wait(limit, now) > 0 {
			// Each call while blocked starts the block anew.
			w.blockedUntil = now.Add(limit.Period)
		}
		wait = max(wait, w.wait(limit, now))
	}
	if wait > 0 {
		l.throttled++
		return wait
	}
	for name := range limits {
		l.windows[name].calls = append(l.windows[name].calls, now)
	}
	return 0
}
