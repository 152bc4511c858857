package proxy

import (
	"cmp"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/problem"
	"harvest-proxy/metrics"
)

// statusHungUp stands for a caller that left before its answer, as in nginx's logs.
const statusHungUp = 499

var errGrantsFailed = problem.New(problem.StoreUnavailable, "The user's grant could not be looked up. Try again shortly.")

// usualStatuses are those that the proxy or Harvest is known to give.
var usualStatuses = []int{200, 201, 204, 302, 304, 400, 401, 403, 404, 413, 422, 429, statusHungUp, 500, 502, 503, 504}

// A recorder makes one record of each request, in the metrics and the log.
type recorder struct {
	metrics  *metrics.Metrics
	log      *slog.Logger
	requests map[int]prometheus.Counter // by status
	countUse func(Use)
	// throttleStatus is the one that the dialect's clients know as throttling.
	throttleStatus int
}

// newRecorder sets each known series to zero, so that its first event is an increase.
func newRecorder(cfg Config, dialect *harvest.Dialect) *recorder {
	m := cfg.Metrics
	for _, code := range problem.Codes() {
		m.Errors.WithLabelValues(string(code))
	}
	requests := map[int]prometheus.Counter{}
	for _, status := range usualStatuses {
		requests[status] = m.Requests.WithLabelValues(strconv.Itoa(status))
	}
	return &recorder{m, cfg.Log, requests, cfg.CountUse, dialect.ThrottleStatus}
}

// A record is what became of one request.
type record struct {
	*recorder
	w        http.ResponseWriter
	began    time.Time
	request  request
	progress progress

	status  int
	problem *problem.Error // nil if the answer was Harvest's
	// receipt is set if a write has got Harvest's answer.
	receipt receipt
	// finished stays false if the answer broke off on its way.
	finished bool
}

func (rr *recorder) begin(w http.ResponseWriter) *record {
	rr.metrics.InFlight.Inc()
	return &record{recorder: rr, w: w, began: time.Now()}
}

// answering notes that the answer is about to start.
func (rec *record) answering(status int) {
	rec.status = status
	if rec.request.body.unread() {
		// To keep the connection, net/http would wait for the rest, however slow, before it answers.
		rec.w.Header().Set("Connection", "close")
	}
	p := &rec.progress
	own := time.Since(rec.began) - p.queued - p.atHarvest
	rec.metrics.Overhead.Observe(own.Seconds())
	timing := append(make([]byte, 0, 64), "queue;dur="...)
	timing = append(appendMillis(timing, p.queued), ", harvest;dur="...)
	timing = append(appendMillis(timing, p.atHarvest), ", proxy;dur="...)
	h := rec.w.Header()
	h["Server-Timing"] = append(h["Server-Timing"], string(appendMillis(timing, own)))
	if p.merged {
		h.Add("Cache-Status", "harvest-proxy; "+cmp.Or(p.cacheStatus, "fwd=bypass")+"; collapsed")
	} else if p.cacheStatus != "" {
		h.Add("Cache-Status", "harvest-proxy; "+p.cacheStatus)
	}
}

// appendMillis writes d to a tenth of a millisecond.
func appendMillis(text []byte, d time.Duration) []byte {
	tenths := max(0, d.Microseconds()/100)
	return append(strconv.AppendInt(text, tenths/10, 10), '.', byte('0'+tenths%10))
}

// fail is where every failed request ends.
func (rec *record) fail(err error) {
	if rest := rec.request.body.rest; rest != nil && rest.overdue() {
		err = errBodyTooSlow
	} else if rec.request.ctx.Err() != nil {
		// A caller that has only closed its sending side must not read an empty 200.
		rec.answering(statusHungUp)
		rec.w.Header().Set("Proxy-Status", "harvest-proxy")
		rec.w.WriteHeader(statusHungUp)
		return
	}
	rec.problem = problem.From(err, errGrantsFailed)
	status := rec.problem.Code.Status()
	if rec.problem.Code == problem.RateLimited {
		status = rec.throttleStatus
	}
	rec.answering(status)
	rec.metrics.Errors.WithLabelValues(string(rec.problem.Code)).Inc()
	rec.problem.WriteStatus(rec.w, status)
}

// end writes the record.
func (rec *record) end() {
	if !rec.finished && rec.request.ctx.Err() != nil {
		rec.status = statusHungUp
	}
	requests, usual := rec.requests[rec.status]
	if !usual {
		requests = rec.metrics.Requests.WithLabelValues(strconv.Itoa(rec.status))
	}
	requests.Inc()
	rec.metrics.InFlight.Dec()
	rec.metrics.RequestDuration.Observe(time.Since(rec.began).Seconds())
	rec.account()

	audited := rec.request.audited()
	if audited {
		rec.audit()
	}
	brokeOff := !rec.finished && rec.status != statusHungUp
	level, message := slog.LevelDebug, "request"
	if rec.problem != nil || brokeOff || rec.status >= http.StatusInternalServerError || rec.status == http.StatusUnauthorized {
		level, message = slog.LevelWarn, "request failed"
	} else if audited {
		return
	}
	if !rec.log.Enabled(rec.request.ctx, level) {
		return
	}
	attrs := rec.about(rec.status)
	if brokeOff {
		attrs = append(attrs, slog.String("cause", "the answer broke off"))
	}
	if rec.problem != nil {
		attrs = append(attrs, slog.String("error", string(rec.problem.Code)), slog.String("cause", rec.problem.Error()))
	}
	rec.log.LogAttrs(rec.request.ctx, level, message, attrs...)
}

// about returns what each log line says of the request. The query is left out:
// it is where callers put credentials and people's data.
func (rec *record) about(status int) []slog.Attr {
	r := &rec.request
	attrs := []slog.Attr{
		slog.String("user", r.user), slog.String("method", short(r.method)), slog.String("path", short(r.path)),
		slog.Int("status", status), slog.Float64("seconds", time.Since(rec.began).Seconds()),
	}
	// The header comes first: a pod counts callers beyond its limit as one, and identifies none for some refusals.
	if name := r.header.Get(callerHeader); caller.Valid(name) {
		attrs = append(attrs, slog.String("caller", name))
	} else if r.caller != nil {
		attrs = append(attrs, slog.String("caller", r.caller.name))
	}
	return attrs
}

// short bounds text from outside for the log.
func short(text string) string { return text[:min(len(text), 200)] }

// account charges the caller with what the request has taken of the rate limit.
func (rec *record) account() {
	r, p := &rec.request, &rec.progress
	if r.identity || p.calls == 0 && p.queued == 0 && !p.refused {
		return
	}
	r.caller.calls.Add(float64(p.calls))
	r.caller.waited.Add(p.queued.Seconds())
	if p.refused {
		r.caller.refusals.Inc()
	}
	if rec.countUse != nil {
		rec.countUse(Use{Payer: payer(r, p.pass), Caller: r.caller.name, Report: r.report, Calls: p.calls, Waited: p.queued, Refused: p.refused})
	}
}
