package proxy

import (
	"log/slog"
	"net/http"
	"strings"

	"harvest-proxy/internal/harvest"
)

// A receipt is what the audit trail keeps of Harvest's answer to a write.
type receipt struct {
	status    int
	requestID string
}

func receiptOf(a *answer) receipt {
	return receipt{a.StatusCode, a.Header.Get(harvest.RequestIDHeader)}
}

// audited reports whether r is meant to change something at Harvest. That includes one that was refused unparsed.
func (r *request) audited() bool { return (r.writes || writes(r.method)) && !r.refreshes }

// audit logs the one line that says who made a write, and what came of it.
func (rec *record) audit() {
	r := &rec.request
	status := rec.status
	if rec.receipt.status != 0 {
		// Harvest has acted, even if the caller did not stay for the answer.
		status = rec.receipt.status
	}
	attrs := append(rec.about(status),
		slog.String("account", r.accountWith(rec.progress.pass)), slog.Bool("sent", rec.progress.calls > 0), slog.String("request_id", short(rec.receipt.requestID)))
	if id := traceID(r.header); id != "" {
		attrs = append(attrs, slog.String("trace_id", id))
	}
	if rec.problem != nil {
		attrs = append(attrs, slog.String("error", string(rec.problem.Code)))
	}
	rec.log.LogAttrs(r.ctx, slog.LevelInfo, "write", attrs...)
}

// traceID returns the id in a W3C traceparent header, or "" if there is no valid one.
func traceID(h http.Header) string {
	// The fields are the version, the id, the parent's id and the flags. A later version may add more.
	fields := strings.SplitN(h.Get("Traceparent"), "-", 5)
	for i, length := range [...]int{2, 32, 16, 2} {
		if i == len(fields) || len(fields[i]) != length || strings.Trim(fields[i], "0123456789abcdef") != "" {
			return ""
		}
	}
	if fields[0] == "ff" || fields[0] == "00" && len(fields) > 4 || strings.Trim(fields[1], "0") == "" || strings.Trim(fields[2], "0") == "" {
		return ""
	}
	return fields[1]
}
