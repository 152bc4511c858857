package metrics

import (
	"net/http"
	"net/http/httptest"
	"reflect"
	"runtime"
	"strings"
	"testing"
)

// scrape gets the metrics page as Prometheus does, which offers to take gzip.
func scrape(m *Metrics) *httptest.ResponseRecorder {
	req := httptest.NewRequest(http.MethodGet, "/metrics", nil)
	req.Header.Set("Accept-Encoding", "gzip")
	page := httptest.NewRecorder()
	m.Handler().ServeHTTP(page, req)
	return page
}

func wantLines(t *testing.T, m *Metrics, lines ...string) {
	t.Helper()
	page := scrape(m).Body.String()
	for _, line := range lines {
		if !strings.Contains(page, "\nharvest_proxy_"+line+"\n") {
			t.Errorf("the page lacks harvest_proxy_%s", line)
		}
	}
}

// Dashboards and alerts depend on these names and labels. Each field gets a
// value of its own, so that two fields cannot trade names unnoticed.
func TestEachFieldIsServedUnderItsDocumentedNameAndLabels(t *testing.T) {
	m := New("v1.2.3")
	m.Requests.WithLabelValues("200").Add(1)
	m.RequestDuration.Observe(2)
	m.UpstreamDuration.Observe(3)
	m.Overhead.Observe(4)
	m.InFlight.Set(5)
	m.Errors.WithLabelValues("bad_request").Add(6)
	m.RateLimitWait.Observe(7)
	m.UpstreamThrottled.Add(8)
	m.CallerCalls.WithLabelValues("web").Add(9)
	m.CallerWait.WithLabelValues("web").Add(10)
	m.CallerRefusals.WithLabelValues("web").Add(11)
	m.CallsSaved.WithLabelValues("merged").Add(12)
	m.Refreshes.WithLabelValues("sweep", "success").Add(13)
	m.UnsavedGrants.Set(14)
	m.Grants.WithLabelValues("active").Set(15)
	m.StoreErrors.Add(16)
	m.CacheLookups.WithLabelValues("hit").Add(17)
	m.LastSweep.Set(18)
	m.BreakerOpen.Set(19)
	m.WriteBacks.WithLabelValues("nothing").Add(20)
	m.LogLinesDropped.Add(21)
	wantLines(t, m,
		`requests_total{code="200"} 1`,
		`request_duration_seconds_sum 2`,
		`upstream_duration_seconds_sum 3`,
		`overhead_seconds_sum 4`,
		`requests_in_flight 5`,
		`errors_total{error="bad_request"} 6`,
		`rate_limit_wait_seconds_sum 7`,
		`upstream_throttled_total 8`,
		`caller_calls_total{caller="web"} 9`,
		`caller_wait_seconds_total{caller="web"} 10`,
		`caller_refusals_total{caller="web"} 11`,
		`calls_saved_total{how="merged"} 12`,
		`refreshes_total{result="success",trigger="sweep"} 13`,
		`unsaved_grants 14`,
		`grants{state="active"} 15`,
		`store_errors_total 16`,
		`cache_lookups_total{result="hit"} 17`,
		`last_sweep_timestamp_seconds 18`,
		`breaker_open 19`,
		`write_backs_total{found="nothing"} 20`,
		`log_lines_dropped_total 21`,
		`build_info{goversion="`+runtime.Version()+`",version="v1.2.3"} 1`,
	)
}

func TestNewLeavesNoCollectorNil(t *testing.T) {
	m := reflect.ValueOf(New("")).Elem()
	for i := range m.NumField() {
		if m.Field(i).IsNil() {
			t.Errorf("%s is nil", m.Type().Field(i).Name)
		}
	}
}

func TestCallsThatDidNotWaitHaveABucketOfTheirOwn(t *testing.T) {
	m := New("")
	m.RateLimitWait.Observe(0)
	m.RateLimitWait.Observe(0.000001)
	wantLines(t, m, `rate_limit_wait_seconds_bucket{le="0"} 1`, `rate_limit_wait_seconds_count 2`)
}

func TestTwoMetricsInOneProcessShareNothing(t *testing.T) {
	first, second := New(""), New("")
	first.StoreErrors.Inc()
	wantLines(t, first, "store_errors_total 1")
	wantLines(t, second, "store_errors_total 0")
}

func TestThePageIsUncompressedAndHasTheStandardSeries(t *testing.T) {
	page := scrape(New(""))
	if encoding := page.Header().Get("Content-Encoding"); page.Code != http.StatusOK || encoding != "" {
		t.Fatalf("got %d, with the encoding %q", page.Code, encoding)
	}
	for _, name := range []string{"go_goroutines", "process_cpu_seconds_total"} {
		if !strings.Contains(page.Body.String(), "\n"+name+" ") {
			t.Errorf("the page lacks %s", name)
		}
	}
}
