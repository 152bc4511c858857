package proxy

import (
	"cmp"
	"log/slog"
	"net/http"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/traffic/inbound"
	"harvest-proxy/metrics"
)

var errGrantsFailed = problem.New(problem.StoreUnavailable, "The user's grant could not be looked up. Try again shortly.")

// usualStatuses are those that the proxy or Harvest is known to give.
var usualStatuses = []int{200, 201, 204, 302, 304, 400, 401, 403, 404, 413, 422, 429, inbound.StatusHungUp, 500, 502, 503, 504}

// A recorder reports each request once, in the metrics and the log.
type recorder struct {
	metrics *metrics.Metrics
	log     *slog.Logger
	// countUse may be nil.
	countUse func(Use)
	// throttleStatus is the status that clients of this API version know as throttling.
	throttleStatus int
}

// newRecorder sets each known series to zero, so that Prometheus sees its first event as an increase.
func newRecorder(cfg Config, api *harvest.APIVersion) *recorder {
	for _, code := range problem.Codes() {
		cfg.Metrics.Errors.WithLabelValues(string(code))
	}
	for _, status := range usualStatuses {
		cfg.Metrics.Requests.WithLabelValues(strconv.Itoa(status))
	}
	return &recorder{metrics: cfg.Metrics, log: cfg.Log, countUse: cfg.CountUse, throttleStatus: api.ThrottleStatus}
}

// A record is one request and what became of it.
type record struct {
	*recorder
	w       http.ResponseWriter
	began   time.Time
	request request
	state   requestState

	status int
	// problem is nil if the response was Harvest's.
	problem *problem.Error
	// writeResult is set if the request is a write and Harvest has responded to it.
	writeResult writeResult
	// finished stays false if the response broke off on its way.
	finished bool
}

// begin starts a request's record. Its end must be called.
func (r *recorder) begin(w http.ResponseWriter) *record {
	r.metrics.InFlight.Inc()
	return &record{recorder: r, w: w, began: time.Now()}
}

// startResponse is called just before the status goes out. It adds the headers that say how the request was served.
func (rec *record) startResponse(status int) {
	rec.status = status
	h := rec.w.Header()
	if rec.request.body.unread() {
		// To keep the connection, net/http would wait for the rest of the body, however slow, before it responds.
		h.Set("Connection", "close")
	}

	state := &rec.state
	proxyTime := time.Since(rec.began) - state.queueTime - state.harvestTime
	rec.metrics.Overhead.Observe(proxyTime.Seconds())
	timing := make([]byte, 0, 64)
	timing = appendTiming(timing, "queue;dur=", state.queueTime)
	timing = appendTiming(timing, ", harvest;dur=", state.harvestTime)
	timing = appendTiming(timing, ", proxy;dur=", proxyTime)
	h.Add("Server-Timing", string(timing))

	if state.merged {
		h.Add("Cache-Status", "harvest-proxy; "+cmp.Or(state.cacheStatus, "fwd=bypass")+"; collapsed")
	} else if state.cacheStatus != "" {
		h.Add("Cache-Status", "harvest-proxy; "+state.cacheStatus)
	}
}

// appendTiming appends label, and then d in milliseconds to one decimal place.
func appendTiming(text []byte, label string, d time.Duration) []byte {
	tenths := max(0, d.Microseconds()/100)
	text = append(text, label...)
	text = strconv.AppendInt(text, tenths/10, 10)
	text = append(text, '.')
	return strconv.AppendInt(text, tenths%10, 10)
}

// fail writes the response for a request that has failed. Every error ends here.
func (rec *record) fail(err error) {
	rest := rec.request.body.rest
	switch {
	case rest != nil && rest.timedOut():
		err = errBodyTooSlow
	case rec.request.ctx.Err() != nil:
		rec.startResponse(inbound.StatusHungUp)
		inbound.RespondHungUp(rec.w)
		return
	}
	rec.problem = problem.From(err, errGrantsFailed)
	status := rec.problem.Code.Status()
	if rec.problem.Code == problem.RateLimited {
		status = rec.throttleStatus
	}
	rec.startResponse(status)
	rec.metrics.Errors.WithLabelValues(string(rec.problem.Code)).Inc()
	rec.problem.WriteStatus(rec.w, status)
}

// end counts and logs the request.
func (rec *record) end() {
	if !rec.finished && rec.request.ctx.Err() != nil {
		rec.status = inbound.StatusHungUp
	}
	rec.metrics.Requests.WithLabelValues(strconv.Itoa(rec.status)).Inc()
	rec.metrics.InFlight.Dec()
	rec.metrics.RequestDuration.Observe(time.Since(rec.began).Seconds())
	rec.chargeCaller()

	audited := rec.request.audited()
	if audited {
		rec.logWrite()
	}
	brokeOff := !rec.finished && rec.status != inbound.StatusHungUp
	failedAtHarvest := rec.status >= http.StatusInternalServerError || rec.status == http.StatusUnauthorized
	switch {
	case rec.problem != nil || brokeOff || failedAtHarvest:
		rec.logRequest(slog.LevelWarn, "request failed", brokeOff)
	case !audited:
		rec.logRequest(slog.LevelDebug, "request", brokeOff)
	}
}

// chargeCaller counts what the request has taken of the rate limit against its caller.
func (rec *record) chargeCaller() {
	req := &rec.request
	state := &rec.state
	askedForSlot := state.calls > 0 || state.queueTime != 0 || state.refused
	if req.identity || !askedForSlot {
		return
	}
	req.caller.callsTotal.Add(float64(state.calls))
	req.caller.waitedSeconds.Add(state.queueTime.Seconds())
	if state.refused {
		req.caller.refusalsTotal.Inc()
	}
	if rec.countUse != nil {
		rec.countUse(Use{
			Payer:   payer(req, state.credentials),
			Caller:  req.caller.name,
			Report:  req.report,
			Calls:   state.calls,
			Waited:  state.queueTime,
			Refused: state.refused,
		})
	}
}

func (rec *record) logRequest(level slog.Level, message string, brokeOff bool) {
	ctx := rec.request.ctx
	if !rec.log.Enabled(ctx, level) {
		return
	}
	attrs := rec.commonAttrs(rec.status)
	if brokeOff {
		attrs = append(attrs, slog.String("cause", "the response broke off"))
	}
	if rec.problem != nil {
		attrs = append(attrs, slog.String("error", string(rec.problem.Code)), slog.String("cause", rec.problem.Error()))
	}
	rec.log.LogAttrs(ctx, level, message, attrs...)
}

// commonAttrs returns what each log line says of the request. The query is left out, since
// that is where clients put credentials and people's data.
func (rec *record) commonAttrs(status int) []slog.Attr {
	req := &rec.request
	attrs := []slog.Attr{
		slog.String("user", req.user),
		slog.String("method", inbound.Truncate(req.method)),
		slog.String("path", inbound.Truncate(req.path)),
		slog.Int("status", status),
		slog.Float64("seconds", time.Since(rec.began).Seconds()),
	}
	// The header is preferred, since req.caller is shared by callers beyond the limit, and is nil after an early refusal.
	if name := req.header.Get(callerHeader); naming.ValidCaller(name) {
		attrs = append(attrs, slog.String("caller", name))
	} else if req.caller != nil {
		attrs = append(attrs, slog.String("caller", req.caller.name))
	}
	if req.workload != nil {
		attrs = append(attrs, slog.String("service_account", req.workload.ServiceAccount), slog.String("pod", req.workload.Pod))
	}
	return attrs
}

// A writeResult is what the audit trail keeps of Harvest's response to a write.
type writeResult struct {
	status    int
	requestID string
}

func writeResultOf(resp *response) writeResult {
	return writeResult{status: resp.StatusCode, requestID: resp.Header.Get(harvest.RequestIDHeader)}
}

// audited reports whether req is meant to change something at Harvest. It goes by the method
// too, so that a write that was refused before it was parsed is audited as well.
func (req *request) audited() bool {
	return (req.writes || isWriteMethod(req.method)) && !req.refreshesPlaceholder
}

// logWrite logs the audit line, which says who made a write and what came of it.
// The program's log buffer knows the line by its message, and drops it last.
func (rec *record) logWrite() {
	req := &rec.request
	// Harvest's status counts even if the client did not stay for the response, since Harvest has acted.
	status := cmp.Or(rec.writeResult.status, rec.status)
	attrs := append(rec.commonAttrs(status),
		slog.String("account", req.accountWith(rec.state.credentials)),
		slog.Bool("sent", rec.state.calls > 0),
		slog.String("request_id", inbound.Truncate(rec.writeResult.requestID)),
	)
	if id := traceID(req.header); id != "" {
		attrs = append(attrs, slog.String("trace_id", id))
	}
	if rec.problem != nil {
		attrs = append(attrs, slog.String("error", string(rec.problem.Code)))
	}
	rec.log.LogAttrs(req.ctx, slog.LevelInfo, "write", attrs...)
}

// traceID returns the id in a W3C traceparent header, or "" if there is no valid one.
func traceID(h http.Header) string {
	fields := strings.SplitN(h.Get("Traceparent"), "-", 5)
	if len(fields) < 4 {
		return ""
	}
	version := fields[0]
	id := fields[1]
	parentID := fields[2]
	flags := fields[3]
	wellFormed := isHex(version, 2) && isHex(id, 32) && isHex(parentID, 16) && isHex(flags, 2)
	// Version 00 has four fields. A later one may add more.
	knownShape := version != "ff" && (version != "00" || len(fields) == 4)
	allZeros := strings.Trim(id, "0") == "" || strings.Trim(parentID, "0") == ""
	if !wellFormed || !knownShape || allZeros {
		return ""
	}
	return id
}

// isHex reports whether text is exactly length hexadecimal digits, in lower case.
func isHex(text string, length int) bool {
	return len(text) == length && strings.Trim(text, "0123456789abcdef") == ""
}
