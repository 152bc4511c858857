package proxy

import (
	"crypto/sha256"
	"net/http"
	"slices"
	"strconv"
	"strings"
)

// A fingerprint is the same for reads that must get the same answer from Harvest.
type fingerprint [sha256.Size]byte

// shareable reports whether r's answer can serve for another request.
func (r *request) shareable() bool {
	return r.method == http.MethodGet && !r.writes && r.header["Range"] == nil
}

func (o *outbound) fingerprint(r *request) fingerprint {
	names, connection := make([]string, 0, 16), r.header["Connection"]
	for name := range r.header {
		if shapesAnswer(name) && o.forwards(name) && !hopByHop(name, connection) {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	// No part of a request's head can hold a line break.
	text := strconv.AppendBool(make([]byte, 0, 512), r.forceQuery)
	for _, part := range [...]string{r.user, r.account, r.path, r.query} {
		text = append(append(text, '\n'), part...)
	}
	for _, name := range names {
		for _, value := range r.header[name] {
			text = append(append(append(append(text, '\n'), name...), ':'), value...)
		}
	}
	return sha256.Sum256(text)
}

// shapesAnswer reports whether Harvest may answer differently for a header. One that is not known may.
func shapesAnswer(name string) bool {
	switch name {
	case "User-Agent", "Accept-Encoding", "Content-Length", "Cache-Control", "Pragma":
		// The proxy replaces these, or obeys them itself.
		return false
	case "Traceparent", "Tracestate", "Baggage", "B3", "Request-Id", "X-Request-Id", "X-Correlation-Id",
		"X-Amzn-Trace-Id", "X-Cloud-Trace-Context", "Sentry-Trace", "Uber-Trace-Id", "Newrelic":
		return false
	}
	return !strings.HasPrefix(name, "X-B3-") && !strings.HasPrefix(name, "X-Datadog-") && !strings.HasPrefix(name, "X-Envoy-")
}
