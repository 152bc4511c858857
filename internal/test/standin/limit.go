package standin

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

// A limiter enforces the rate limits.
type limiter struct {
	options Options

	mu        sync.Mutex
	tallies   map[string]*tally
	throttled int
}

// Throttled counts the calls that were refused for being over a limit.
func (l *limiter) Throttled() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.throttled
}

// throttle answers a call that is over a limit, and reports whether it was. A
// report counts against both limits.
func (l *limiter) throttle(w http.ResponseWriter, r *http.Request, account string) bool {
	if l.options.Unlimited {
		return false
	}
	if l.options.LimitPerToken {
		account = bearer(r)
	}
	limits := map[string]Limit{account: cmp.Or(l.options.Limit, Limit{100, 15 * time.Second})}
	if strings.Contains(r.URL.Path, "/v2/reports/") {
		limits[account+" reports"] = cmp.Or(l.options.ReportsLimit, Limit{100, 15 * time.Minute})
	}
	wait := l.count(limits)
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

func (l *limiter) count(limits map[string]Limit) (wait time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	now := time.Now()
	for name, limit := range limits {
		t := cmp.Or(l.tallies[name], &tally{})
		l.tallies[name] = t
		if l.options.V1 && t.wait(limit, now) > 0 {
			// Each call while blocked starts the block anew.
			t.blockedUntil = now.Add(limit.Period)
		}
		wait = max(wait, t.wait(limit, now))
	}
	if wait > 0 {
		l.throttled++
		return wait
	}
	for name := range limits {
		l.tallies[name].calls = append(l.tallies[name].calls, now)
	}
	return 0
}
