// Package collectors fills in the metrics that a program which embeds the proxy has left out.
package collectors

import (
	"cmp"

	"harvest-proxy/metrics"
)

// Complete returns m with every collector set. m may be nil, or may come from a program that sets
// only the collectors of the first release. The added collectors count, but no metrics page serves them.
func Complete(m *metrics.Metrics) *metrics.Metrics {
	if m == nil {
		return metrics.New("")
	}
	hasCallerMetrics := m.CallerCalls != nil && m.CallerWait != nil && m.CallerRefusals != nil
	if hasCallerMetrics && m.CallsSaved != nil && m.BreakerOpen != nil && m.WriteBacks != nil {
		return m
	}
	defaults := metrics.New("")
	filled := *m
	filled.CallerCalls = cmp.Or(m.CallerCalls, defaults.CallerCalls)
	filled.CallerWait = cmp.Or(m.CallerWait, defaults.CallerWait)
	filled.CallerRefusals = cmp.Or(m.CallerRefusals, defaults.CallerRefusals)
	filled.CallsSaved = cmp.Or(m.CallsSaved, defaults.CallsSaved)
	filled.BreakerOpen = cmp.Or(m.BreakerOpen, defaults.BreakerOpen)
	filled.WriteBacks = cmp.Or(m.WriteBacks, defaults.WriteBacks)
	return &filled
}
