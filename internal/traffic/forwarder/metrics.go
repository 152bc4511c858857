package forwarder

import (
	"net/http"
	"runtime"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/metrics"
)

// MetricsPage serves only those of m's collectors that a forwarding sidecar feeds. The others would stay at zero,
// which alerts take for a fault, such as a sweep that has stalled.
func MetricsPage(m *metrics.Metrics, version string) http.Handler {
	// These start at zero, so that Prometheus sees their first event as an increase.
	for _, failure := range []*problem.Error{errUnreachable, errTimeout, errShuttingDown} {
		m.Errors.WithLabelValues(string(failure.Code))
	}
	for _, status := range []string{"200", "401", "403", "429", "502", "503", "504"} {
		m.Requests.WithLabelValues(status)
	}
	buildInfo := prometheus.NewGauge(prometheus.GaugeOpts{
		Name:        "build_info",
		Help:        "Always 1; the labels name the build.",
		ConstLabels: prometheus.Labels{"version": version, "goversion": runtime.Version()},
	})
	buildInfo.Set(1)

	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	prefixed := prometheus.WrapRegistererWithPrefix("harvest_proxy_", registry)
	prefixed.MustRegister(buildInfo, m.Requests, m.Errors, m.RequestDuration, m.InFlight, m.LogLinesDropped)
	return promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true})
}
