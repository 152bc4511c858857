// Package metrics holds the proxy's Prometheus collectors, on a registry of
// their own.
package metrics

import (
	"net/http"
	"runtime"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/prometheus/client_golang/prometheus/promhttp"
)

// Metrics is one process's collectors. The package that feeds a collector owns
// its label values: they are bounded, and never hold a user, an id or a path.
type Metrics struct {
	Requests         *prometheus.CounterVec // by code
	RequestDuration  prometheus.Histogram
	UpstreamDuration prometheus.Histogram
	Overhead         prometheus.Histogram
	InFlight         prometheus.Gauge
	Errors           *prometheus.CounterVec // by error

	RateLimitWait     prometheus.Histogram
	UpstreamThrottled prometheus.Counter
	CallerCalls       *prometheus.CounterVec // by caller
	CallerWait        *prometheus.CounterVec // by caller
	CallerRefusals    *prometheus.CounterVec // by caller
	CallsSaved        *prometheus.CounterVec // by how

	Refreshes     *prometheus.CounterVec // by trigger and result
	UnsavedGrants prometheus.Gauge
	Grants        *prometheus.GaugeVec // by state
	StoreErrors   prometheus.Counter
	CacheLookups  *prometheus.CounterVec // by result
	LastSweep     prometheus.Gauge
	BreakerOpen   prometheus.Gauge
	WriteBacks    *prometheus.CounterVec // by found

	registry *prometheus.Registry
}

// New returns collectors that report the given build version.
func New(version string) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	with := promauto.With(prometheus.WrapRegistererWithPrefix("harvest_proxy_", registry))
	seconds := []float64{.001, .005, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60}

	with.NewGauge(prometheus.GaugeOpts{
		Name: "build_info", Help: "Always 1; the labels name the build.",
		ConstLabels: prometheus.Labels{"version": version, "goversion": runtime.Version()},
	}).Set(1)

	return &Metrics{
		registry: registry,
		Requests: with.NewCounterVec(prometheus.CounterOpts{
			Name: "requests_total", Help: "Requests answered, by HTTP status.",
		}, []string{"code"}),
		RequestDuration: with.NewHistogram(prometheus.HistogramOpts{
			Name: "request_duration_seconds", Help: "Time from a request's arrival to the end of its answer.", Buckets: seconds,
		}),
		UpstreamDuration: with.NewHistogram(prometheus.HistogramOpts{
			Name: "upstream_duration_seconds", Help: "Time from sending a request to Harvest until its response headers.", Buckets: seconds,
		}),
		Overhead: with.NewHistogram(prometheus.HistogramOpts{
			Name: "overhead_seconds", Help: "Time from a request's arrival to the start of its answer, less Harvest's time and waits for a slot.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .01, .05, .25, 1, 5, 20},
		}),
		InFlight: with.NewGauge(prometheus.GaugeOpts{
			Name: "requests_in_flight", Help: "Requests being served.",
		}),
		Errors: with.NewCounterVec(prometheus.CounterOpts{
			Name: "errors_total", Help: "Requests that got one of the proxy's own errors.",
		}, []string{"error"}),
		RateLimitWait: with.NewHistogram(prometheus.HistogramOpts{
			Name: "rate_limit_wait_seconds", Help: "Time that each sending to Harvest waited for its slot.",
			Buckets: []float64{0, .1, .5, 1, 2.5, 5, 10, 15, 20, 60},
		}),
		UpstreamThrottled: with.NewCounter(prometheus.CounterOpts{
			Name: "upstream_throttled_total", Help: "Answers in which Harvest said that its rate limit was passed.",
		}),
		CallerCalls: with.NewCounterVec(prometheus.CounterOpts{
			Name: "caller_calls_total", Help: "Calls sent to Harvest, by the service that asked.",
		}, []string{"caller"}),
		CallerWait: with.NewCounterVec(prometheus.CounterOpts{
			Name: "caller_wait_seconds_total", Help: "Time that a service's requests have waited for slots.",
		}, []string{"caller"}),
		CallerRefusals: with.NewCounterVec(prometheus.CounterOpts{
			Name: "caller_refusals_total", Help: "A service's requests that were denied a slot.",
		}, []string{"caller"}),
		CallsSaved: with.NewCounterVec(prometheus.CounterOpts{
			Name: "calls_saved_total", Help: "Requests answered with no call of their own: merged with an identical one, or given a reused answer.",
		}, []string{"how"}),
		Refreshes: with.NewCounterVec(prometheus.CounterOpts{
			Name: "refreshes_total", Help: "Calls to Harvest's token endpoint, by what caused them and how they ended.",
		}, []string{"trigger", "result"}),
		UnsavedGrants: with.NewGauge(prometheus.GaugeOpts{
			Name: "unsaved_grants", Help: "Refreshed grants that so far exist only in this process.",
		}),
		Grants: with.NewGaugeVec(prometheus.GaugeOpts{
			Name: "grants", Help: "Grants in Redis at the last sweep. Every pod reports the whole fleet's, so aggregate with max.",
		}, []string{"state"}),
		StoreErrors: with.NewCounter(prometheus.CounterOpts{
			Name: "store_errors_total", Help: "Calls to Redis that failed.",
		}),
		CacheLookups: with.NewCounterVec(prometheus.CounterOpts{
			Name: "cache_lookups_total", Help: "Grant lookups: a hit, a miss, or a stale grant served while Redis is down.",
		}, []string{"result"}),
		LastSweep: with.NewGauge(prometheus.GaugeOpts{
			Name: "last_sweep_timestamp_seconds", Help: "When this pod last got through a sweep.",
		}),
		BreakerOpen: with.NewGauge(prometheus.GaugeOpts{
			Name: "breaker_open", Help: "1 while the fleet's breaker has stopped refreshing. Every pod reports it, so aggregate with max.",
		}),
		WriteBacks: with.NewCounterVec(prometheus.CounterOpts{
			Name: "write_backs_total", Help: "Later states of grants that this pod has written back, by what it found in Redis.",
		}, []string{"found"}),
	}
}

// Handler serves the metrics in Prometheus's formats.
func (m *Metrics) Handler() http.Handler {
	// A gzip writer would cost each pod more memory than the page is long.
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{DisableCompression: true})
}
