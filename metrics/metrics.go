// Package metrics holds the proxy's Prometheus collectors, on a registry of
// their own. Give the same Metrics to the proxy and the token store, and serve its Handler.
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
	// These describe the requests that the proxy serves.
	Requests         *prometheus.CounterVec // by code
	RequestDuration  prometheus.Histogram
	UpstreamDuration prometheus.Histogram
	Overhead         prometheus.Histogram
	InFlight         prometheus.Gauge
	Errors           *prometheus.CounterVec // by error

	// These describe the use of Harvest's rate limit.
	RateLimitWait     prometheus.Histogram
	UpstreamThrottled prometheus.Counter
	CallerCalls       *prometheus.CounterVec // by caller
	CallerWait        *prometheus.CounterVec // by caller
	CallerRefusals    *prometheus.CounterVec // by caller
	CallsSaved        *prometheus.CounterVec // by how

	// These describe grants, and the Redis that keeps them.
	Refreshes     *prometheus.CounterVec // by trigger and result
	UnsavedGrants prometheus.Gauge
	Grants        *prometheus.GaugeVec // by state
	StoreErrors   prometheus.Counter
	CacheLookups  *prometheus.CounterVec // by result
	LastSweep     prometheus.Gauge
	BreakerOpen   prometheus.Gauge
	WriteBacks    *prometheus.CounterVec // by found

	// This describes the log. A program that embeds the proxy brings its own logger, and may feed this itself.
	LogLinesDropped prometheus.Counter

	registry *prometheus.Registry
}

// New returns registered collectors, whose names start with harvest_proxy_. The registry also
// has the standard Go and process collectors, and build_info, which reports version.
func New(version string) *Metrics {
	registry := prometheus.NewRegistry()
	registry.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	factory := promauto.With(prometheus.WrapRegistererWithPrefix("harvest_proxy_", registry))
	durationBuckets := []float64{.001, .005, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60}

	factory.NewGauge(prometheus.GaugeOpts{
		Name:        "build_info",
		Help:        "Always 1; the labels name the build.",
		ConstLabels: prometheus.Labels{"version": version, "goversion": runtime.Version()},
	}).Set(1)

	return &Metrics{
		registry: registry,
		Requests: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "requests_total",
			Help: "Requests served, by HTTP status.",
		}, []string{"code"}),
		RequestDuration: factory.NewHistogram(prometheus.HistogramOpts{
			Name:    "request_duration_seconds",
			Help:    "Time from a request's arrival to the end of its response.",
			Buckets: durationBuckets,
		}),
		UpstreamDuration: factory.NewHistogram(prometheus.HistogramOpts{
			Name:    "upstream_duration_seconds",
			Help:    "Time from sending a request to Harvest until its response headers.",
			Buckets: durationBuckets,
		}),
		Overhead: factory.NewHistogram(prometheus.HistogramOpts{
			Name:    "overhead_seconds",
			Help:    "Time from a request's arrival to the start of its response, less waits for Harvest and for a slot.",
			Buckets: []float64{.0001, .00025, .0005, .001, .0025, .01, .05, .25, 1, 5, 20},
		}),
		InFlight: factory.NewGauge(prometheus.GaugeOpts{
			Name: "requests_in_flight",
			Help: "Requests in progress.",
		}),
		Errors: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "errors_total",
			Help: "Requests that got one of the proxy's own errors.",
		}, []string{"error"}),
		RateLimitWait: factory.NewHistogram(prometheus.HistogramOpts{
			Name:    "rate_limit_wait_seconds",
			Help:    "Time that each call to Harvest waited for its slot.",
			Buckets: []float64{0, .1, .5, 1, 2.5, 5, 10, 15, 20, 60},
		}),
		UpstreamThrottled: factory.NewCounter(prometheus.CounterOpts{
			Name: "upstream_throttled_total",
			Help: "Responses in which Harvest said that its rate limit was exceeded.",
		}),
		CallerCalls: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "caller_calls_total",
			Help: "Calls sent to Harvest, by the service that asked.",
		}, []string{"caller"}),
		CallerWait: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "caller_wait_seconds_total",
			Help: "Time that a service's requests have waited for slots.",
		}, []string{"caller"}),
		CallerRefusals: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "caller_refusals_total",
			Help: "A service's requests that were denied a slot.",
		}, []string{"caller"}),
		CallsSaved: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "calls_saved_total",
			Help: "Requests served with no call of their own: merged with an identical one, or given a reused response.",
		}, []string{"how"}),
		Refreshes: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "refreshes_total",
			Help: "Calls to Harvest's token endpoint, by what caused them and how they ended.",
		}, []string{"trigger", "result"}),
		UnsavedGrants: factory.NewGauge(prometheus.GaugeOpts{
			Name: "unsaved_grants",
			Help: "Refreshed grants that so far exist only in this process.",
		}),
		Grants: factory.NewGaugeVec(prometheus.GaugeOpts{
			Name: "grants",
			Help: "Grants in Redis at the last sweep. Every pod reports all of them, so aggregate with max.",
		}, []string{"state"}),
		StoreErrors: factory.NewCounter(prometheus.CounterOpts{
			Name: "store_errors_total",
			Help: "Calls to Redis that failed.",
		}),
		CacheLookups: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "cache_lookups_total",
			Help: "Grant lookups: a hit, a miss, or a stale grant served while Redis is down.",
		}, []string{"result"}),
		LastSweep: factory.NewGauge(prometheus.GaugeOpts{
			Name: "last_sweep_timestamp_seconds",
			Help: "When this pod last finished a sweep.",
		}),
		BreakerOpen: factory.NewGauge(prometheus.GaugeOpts{
			Name: "breaker_open",
			Help: "1 while the circuit breaker has stopped refreshing. Every pod reports it, so aggregate with max.",
		}),
		WriteBacks: factory.NewCounterVec(prometheus.CounterOpts{
			Name: "write_backs_total",
			Help: "Later states of grants that this pod has written back, by what it found in Redis.",
		}, []string{"found"}),
		LogLinesDropped: factory.NewCounter(prometheus.CounterOpts{
			Name: "log_lines_dropped_total",
			Help: "Log lines that were lost, because the log's reader had fallen too far behind or had gone.",
		}),
	}
}

// Handler serves the metrics in Prometheus's formats.
func (m *Metrics) Handler() http.Handler {
	// A gzip writer would cost each pod more memory than the page is long.
	return promhttp.HandlerFor(m.registry, promhttp.HandlerOpts{DisableCompression: true})
}
