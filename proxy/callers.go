package proxy

import (
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/caller"
	"harvest-proxy/internal/problem"
	"harvest-proxy/metrics"
)

const (
	callerHeader = "X-Harvest-Caller"
	// callerIdle is how long a caller must be quiet before another can take its place.
	callerIdle = 15 * time.Minute
)

var errBadCaller = problem.New(problem.BadRequest, "X-Harvest-Caller must be one name of "+caller.Rule+".")

// A knownCaller is a service that has a share and metrics of its own.
type knownCaller struct {
	name                    string
	calls, waited, refusals prometheus.Counter
	// lastSeen is guarded by the roster's lock.
	lastSeen time.Time
}

// A roster is the callers that a pod tells apart. Any more than caller.Most count as one.
type roster struct {
	metrics *metrics.Metrics
	// own is the caller of a request that names none.
	own *knownCaller

	mu    sync.Mutex
	named map[string]*knownCaller
}

func newRoster(own string, m *metrics.Metrics) *roster {
	ro := &roster{metrics: m, named: map[string]*knownCaller{}}
	ro.own = ro.add(own)
	return ro
}

// identify returns the caller that the values of a request's callerHeader name.
func (ro *roster) identify(names []string) (*knownCaller, error) {
	if len(names) == 0 || len(names) == 1 && names[0] == "" {
		return ro.own, nil
	}
	for _, name := range names {
		if name != names[0] || !caller.Valid(name) {
			return nil, errBadCaller
		}
	}
	ro.mu.Lock()
	defer ro.mu.Unlock()
	name := names[0]
	if ro.named[name] == nil && !ro.makeRoom() {
		name = caller.Other
	}
	known := ro.named[name]
	if known == nil {
		known = ro.add(name)
	}
	known.lastSeen = time.Now()
	return known, nil
}

func (ro *roster) add(name string) *knownCaller {
	m := ro.metrics
	ro.named[name] = &knownCaller{
		name: name, calls: m.CallerCalls.WithLabelValues(name), waited: m.CallerWait.WithLabelValues(name), refusals: m.CallerRefusals.WithLabelValues(name),
	}
	return ro.named[name]
}

func (ro *roster) makeRoom() bool {
	for name, known := range ro.named {
		if len(ro.named) >= caller.Most && known != ro.own && time.Since(known.lastSeen) > callerIdle {
			delete(ro.named, name)
			ro.metrics.CallerCalls.DeleteLabelValues(name)
			ro.metrics.CallerWait.DeleteLabelValues(name)
			ro.metrics.CallerRefusals.DeleteLabelValues(name)
		}
	}
	return len(ro.named) < caller.Most
}
