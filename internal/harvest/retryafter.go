package harvest

import (
	"net/http"
	"strconv"
	"time"
)

// longestPause keeps one wrong header from stopping calls for good.
const longestPause = time.Hour

// RetryAfter returns the pause that an answer asks for, from a second to an
// hour, or zero if it does not say.
func RetryAfter(h http.Header) time.Duration {
	value := h.Get("Retry-After")
	if value == "" {
		return 0
	}
	var pause time.Duration
	if seconds, err := strconv.ParseFloat(value, 64); err == nil && seconds >= 0 {
		pause = time.Duration(min(seconds, longestPause.Seconds()) * float64(time.Second))
	} else if until, err := http.ParseTime(value); err != nil {
		return 0
	} else if now, err := http.ParseTime(h.Get("Date")); err == nil {
		// Harvest's clock need not agree with the pod's.
		pause = until.Sub(now)
	} else {
		pause = time.Until(until)
	}
	return min(max(pause, time.Second), longestPause)
}
