package forwarder

import (
	"errors"
	"log/slog"
	"net/http"
	"strconv"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/traffic/inbound"
)

// A record is one request and what became of it.
type record struct {
	handler *Handler
	w       http.ResponseWriter
	in      *http.Request
	began   time.Time
	// upload is nil unless a body is being passed on.
	upload *upload

	status int
	// problem is nil if the response was the gateway's.
	problem  *problem.Error
	brokeOff bool
}

// begin starts a request's record. Its end must be called.
func (h *Handler) begin(w http.ResponseWriter, in *http.Request) *record {
	h.Metrics.InFlight.Inc()
	return &record{handler: h, w: w, in: in, began: time.Now()}
}

// bodyUnread reports whether the client may still be sending.
func (rec *record) bodyUnread() bool {
	return rec.in.ContentLength != 0 && (rec.upload == nil || !rec.upload.ended.Load())
}

// limitReading gives the client d more for the rest of its body, if there is any.
func (rec *record) limitReading(d time.Duration) {
	if rec.bodyUnread() {
		_ = http.NewResponseController(rec.w).SetReadDeadline(time.Now().Add(d))
	}
}

// startResponse is called just before the status goes out.
func (rec *record) startResponse(status int) {
	rec.status = status
	if rec.bodyUnread() {
		// To keep the connection, net/http would wait for the rest of the body, however slow, before it responds.
		rec.w.Header().Set("Connection", "close")
	}
}

// fail writes the response for a request that has none from the gateway.
func (rec *record) fail(err error) {
	// A timeout cuts off the read from the client, which net/http takes for a hang-up.
	if rec.in.Context().Err() != nil && !errors.Is(err, errTimeout) {
		rec.startResponse(inbound.StatusHungUp)
		inbound.RespondHungUp(rec.w)
		return
	}
	rec.problem = problem.From(err, errBroken)
	rec.startResponse(rec.problem.Code.Status())
	rec.handler.Metrics.Errors.WithLabelValues(string(rec.problem.Code)).Inc()
	rec.problem.Write(rec.w)
}

// end counts and logs the request.
func (rec *record) end() {
	// net/http reads some more of the body before it closes the connection, and must not wait long for it.
	rec.limitReading(time.Second)
	if rec.brokeOff && rec.in.Context().Err() != nil {
		rec.status = inbound.StatusHungUp
		rec.brokeOff = false
	}
	m := rec.handler.Metrics
	m.Requests.WithLabelValues(strconv.Itoa(rec.status)).Inc()
	m.InFlight.Dec()
	m.RequestDuration.Observe(time.Since(rec.began).Seconds())

	// The gateway logs its own errors too, but this pod's team may not be able to read that log.
	fromGateway := rec.w.Header().Get("Proxy-Status")
	switch {
	case rec.problem != nil:
		rec.log(slog.LevelWarn, "request failed",
			slog.String("error", string(rec.problem.Code)), slog.String("cause", rec.problem.Error()))
	case rec.brokeOff:
		rec.log(slog.LevelWarn, "request failed", slog.String("cause", "the gateway's response broke off"))
	case fromGateway != "" && rec.status != inbound.StatusHungUp:
		rec.log(slog.LevelWarn, "request failed", slog.String("cause", "the gateway responded with "+inbound.Truncate(fromGateway)))
	default:
		rec.log(slog.LevelDebug, "request")
	}
}

// log leaves the query out, since that is where clients put credentials and people's data.
func (rec *record) log(level slog.Level, message string, more ...slog.Attr) {
	ctx := rec.in.Context()
	if !rec.handler.Log.Enabled(ctx, level) {
		return
	}
	attrs := []slog.Attr{
		slog.String("method", inbound.Truncate(rec.in.Method)),
		slog.String("path", inbound.Truncate(rec.in.URL.EscapedPath())),
		slog.Int("status", rec.status),
		slog.Float64("seconds", time.Since(rec.began).Seconds()),
	}
	rec.handler.Log.LogAttrs(ctx, level, message, append(attrs, more...)...)
}
