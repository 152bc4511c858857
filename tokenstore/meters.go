package tokenstore

import (
	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/metrics"
)

// A trigger is why a refresh was made.
type trigger string

const (
	triggerAhead        trigger = "ahead"
	triggerExpired      trigger = "expired"
	triggerUnauthorized trigger = "unauthorized"
	triggerSweep        trigger = "sweep"
	triggerManual       trigger = "manual"
)

// How a token call ended. Two of them are also the token endpoint's error codes.
const (
	resultSuccess       = "success"
	resultInvalidGrant  = "invalid_grant"
	resultInvalidClient = "invalid_client"
	resultError         = "error"
)

type meters struct {
	*metrics.Metrics
	hit, miss, stale prometheus.Counter
}

// newMeters starts each series at zero, so that its first event is an increase.
func newMeters(m *metrics.Metrics) meters {
	for _, t := range []trigger{triggerAhead, triggerExpired, triggerUnauthorized, triggerSweep, triggerManual} {
		for _, result := range []string{resultSuccess, resultInvalidGrant, resultInvalidClient, resultError} {
			m.Refreshes.WithLabelValues(string(t), result)
		}
	}
	for _, state := range []State{Active, RefreshFailing, NeedsReauthorization} {
		m.Grants.WithLabelValues(string(state))
	}
	return meters{
		Metrics: m,
		hit:     m.CacheLookups.WithLabelValues("hit"),
		miss:    m.CacheLookups.WithLabelValues("miss"),
		stale:   m.CacheLookups.WithLabelValues("stale"),
	}
}
