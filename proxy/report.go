package proxy

import (
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/problem"
	"harvest-proxy/metrics"
)

// statusHungUp stands for a caller that left before its answer, as in nginx's logs.
const statusHungUp = 499

var errGrantsFailed = problem.New(problem.StoreUnavailable, "The user's grant could not be looked up. Try again shortly.")

// usualStatuses are those that the proxy or Harvest is known to give.
var usualStatuses = []int{200, 201, 204, 302, 304, 400, 401, 403, 404, 413, 422, 429, statusHungUp, 500, 502, 503, 504}

// An outcome is how a call ended.
type outcome struct {
	began time.Time
	// excused is the time spent waiting for a slot, and for Harvest's response headers.
	excused time.Duration
	status  int
	problem *problem.Error // nil if the answer was Harvest's
	// finished stays false if the answer broke off on its way.
	finished bool
}

// startSeries sets each known series to zero, so that its first event is an increase.
// It returns the counters of the usual statuses.
func startSeries(m *metrics.Metrics) map[int]prometheus.Counter {
	for _, code := range problem.Codes() {
		m.Errors.WithLabelValues(string(code))
	}
	requests := map[int]prometheus.Counter{}
	for _, status := range usualStatuses {
		requests[status] = m.Requests.WithLabelValues(strconv.Itoa(status))
	}
	return requests
}

// answering notes that the answer is about to start.
func (c *call) answering(status int) {
	c.status = status
	if c.bodyUnread() {
		// To keep the connection, net/http would wait for the rest, however slow, before it answers.
		c.w.Header().Set("Connection", "close")
	}
	c.Metrics.Overhead.Observe((time.Since(c.began) - c.excused).Seconds())
}

// fail is where every failed call ends.
func (c *call) fail(err error) {
	if c.body.rest != nil && c.body.rest.overdue() {
		err = errBodyTooSlow
	} else if c.in.Context().Err() != nil {
		// A caller that has only closed its sending side must not read an empty 200.
		c.answering(statusHungUp)
		c.w.Header().Set("Proxy-Status", "harvest-proxy")
		c.w.WriteHeader(statusHungUp)
		return
	}
	c.problem = problem.From(err, errGrantsFailed)
	c.answering(c.problem.Code.Status())
	c.Metrics.Errors.WithLabelValues(string(c.problem.Code)).Inc()
	c.problem.Write(c.w)
}

// report makes the call's one record, in the metrics and the log.
func (c *call) report() {
	took := time.Since(c.began)
	if !c.finished && c.in.Context().Err() != nil {
		c.status = statusHungUp
	}
	requests, usual := c.requests[c.status]
	if !usual {
		requests = c.Metrics.Requests.WithLabelValues(strconv.Itoa(c.status))
	}
	requests.Inc()
	c.Metrics.InFlight.Dec()
	c.Metrics.RequestDuration.Observe(took.Seconds())

	brokeOff := !c.finished && c.status != statusHungUp
	level, message := slog.LevelDebug, "request"
	if c.problem != nil || brokeOff || c.status >= http.StatusInternalServerError || c.status == http.StatusUnauthorized {
		level, message = slog.LevelWarn, "request failed"
	}
	if !c.Log.Enabled(c.in.Context(), level) {
		return
	}
	// The query is left out: it is where callers put credentials and people's data.
	short := func(text string) string { return text[:min(len(text), 200)] }
	attrs := []slog.Attr{
		slog.String("user", c.user), slog.String("method", short(c.in.Method)), slog.String("path", short(c.path)),
		slog.Int("status", c.status), slog.Float64("seconds", took.Seconds()),
	}
	if brokeOff {
		attrs = append(attrs, slog.String("cause", "the answer broke off"))
	}
	if c.problem != nil {
		attrs = append(attrs, slog.String("error", string(c.problem.Code)), slog.String("cause", c.problem.Error()))
	}
	c.Log.LogAttrs(c.in.Context(), level, message, attrs...)
}
