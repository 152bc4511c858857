package proxy

import (
	"log/slog"
	"net/http"
	"slices"
	"strconv"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/metrics"
)

// statusHungUp stands for a caller that left before its answer, as in nginx's logs.
const statusHungUp = 499

var errGrantsFailed = &problem.Error{
	Code: problem.StoreUnavailable, Message: "The user's grant could not be looked up. Try again shortly.", RetryAfter: time.Second,
}

// countedMethods keeps the method label bounded: any other is "other".
var countedMethods = []string{
	http.MethodGet, http.MethodHead, http.MethodPost, http.MethodPut, http.MethodPatch, http.MethodDelete, http.MethodOptions,
}

// An outcome is how a call ended.
type outcome struct {
	status  int
	problem *problem.Error // nil if the answer was Harvest's
	// finished stays false if the answer broke off on its way.
	finished bool
}

// startSeries sets each known series to zero, so that its first event is an increase.
func startSeries(m *metrics.Metrics) {
	for _, code := range problem.Codes() {
		m.Errors.WithLabelValues(string(code))
	}
	m.Requests.WithLabelValues(http.MethodGet, "200")
}

// fail is where every failed call ends.
func (c *call) fail(err error) {
	if c.in.Context().Err() != nil {
		// A caller that has only closed its sending side must not read an empty 200.
		c.status = statusHungUp
		c.w.WriteHeader(statusHungUp)
		return
	}
	c.problem = problem.From(err, errGrantsFailed)
	c.status = c.problem.Code.Status()
	c.Metrics.Errors.WithLabelValues(string(c.problem.Code)).Inc()
	c.problem.Write(c.w)
}

// report makes the call's one record, in the metrics and the log.
func (c *call) report(began time.Time) {
	took := time.Since(began)
	if !c.finished && c.in.Context().Err() != nil {
		c.status = statusHungUp
	}
	method := "other"
	if slices.Contains(countedMethods, c.in.Method) {
		method = c.in.Method
	}
	c.Metrics.InFlight.Dec()
	c.Metrics.Requests.WithLabelValues(method, strconv.Itoa(c.status)).Inc()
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
	const longestPath = 200
	attrs := []slog.Attr{
		slog.String("user", c.user), slog.String("method", method), slog.String("path", c.path[:min(len(c.path), longestPath)]),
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
