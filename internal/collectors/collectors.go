// Package collectors fills in the metrics that a program which embeds the proxy has left out.
package collectors

import (
	"cmp"

	"harvest-proxy/metrics"
)

// Complete returns m with every collector. m may be nil, or be filled in by a
// program that knows only the first release's. What is added is not served.
func Complete(m *metrics.Metrics) *metrics.Metrics {
	if m == nil {
		return metrics.New("")
	}
	if m.CallerCalls != nil && m.CallerWait != nil && m.CallerRefusals != nil && m.CallsSaved != nil && m.BreakerOpen != nil && m.WriteBacks != nil {
		return m
	}
	filled, spare := *m, metrics.New("")
	filled.CallerCalls, filled.CallerWait = cmp.Or(m.CallerCalls, spare.CallerCalls), cmp.Or(m.CallerWait, spare.CallerWait)
	filled.CallerRefusals, filled.CallsSaved = cmp.Or(m.CallerRefusals, spare.CallerRefusals), cmp.Or(m.CallsSaved, spare.CallsSaved)
	filled.BreakerOpen, filled.WriteBacks = cmp.Or(m.BreakerOpen, spare.BreakerOpen), cmp.Or(m.WriteBacks, spare.WriteBacks)
	return &filled
}
