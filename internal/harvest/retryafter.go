package harvest

import (
	"net/http"
	"strconv"
	"time"
)

// maxPause keeps one wrong header from stopping calls for good.
const maxPause = time.Hour

// RetryAfter returns the pause that a response asks for, from a second to an
// hour. It returns zero if the response has no valid Retry-After.
func RetryAfter(h http.Header) time.Duration {
	pause, ok := parseRetryAfter(h)
	if !ok {
		return 0
	}
	return min(max(pause, time.Second), maxPause)
}

// parseRetryAfter reads either form of the header: a number of seconds, or a date.
func parseRetryAfter(h http.Header) (pause time.Duration, ok bool) {
	value := h.Get("Retry-After")
	if value == "" {
		return 0, false
	}
	if seconds, err := strconv.ParseFloat(value, 64); err == nil && seconds >= 0 {
		// A huge number would overflow a Duration.
		seconds = min(seconds, maxPause.Seconds())
		return time.Duration(seconds * float64(time.Second)), true
	}
	until, err := http.ParseTime(value)
	if err != nil {
		return 0, false
	}
	// Harvest's clock need not agree with the pod's, so the response's own date is the better start.
	if sent, err := http.ParseTime(h.Get("Date")); err == nil {
		return until.Sub(sent), true
	}
	return time.Until(until), true
}
