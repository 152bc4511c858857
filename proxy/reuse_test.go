package proxy

import (
	"fmt"
	"net/http"
	"regexp"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

func reusing(cfg *Config) {
	cfg.Reuse = map[string]time.Duration{"/v2/projects": time.Hour, "/v2/projects/1/tasks": 0, "/v2/brief": 20 * time.Millisecond}
}

// counting answers with the number of the call, and with the status in the query if there is one.
func counting() http.HandlerFunc {
	var calls atomic.Int64
	return func(w http.ResponseWriter, req *http.Request) {
		if req.URL.RawQuery == "404" {
			w.WriteHeader(http.StatusNotFound)
		}
		fmt.Fprint(w, calls.Add(1))
	}
}

// reuses reports whether the second request gets the answer that the first has just had.
func (r *rig) reuses(first, second string, headers ...string) bool {
	return r.do(first, "Cache-Control: no-cache").body == r.do(second, headers...).body
}

const projects = "GET /u/a/v2/projects"

func TestOnlyTheListedPathsAreReusedAndOnlyForTheSameRequest(t *testing.T) {
	r := newRig(t, counting(), reusing)
	for line, want := range map[string]bool{
		projects: true, projects + "/1?page=2": true, "GET /u/a/api/v2/projects/": true,
		projects + "2": false, projects + "/1/tasks": false, projects + "/../users": false, projects + "?404": false,
		projects + "/1/toggle": false, "POST /u/a/v2/projects": false, "GET /u/a/v2/users": false,
	} {
		if got := r.reuses(line, line); got != want {
			t.Errorf("%s is reused: %v", line, got)
		}
	}
	if r.reuses(projects, "GET /u/b/v2/projects") || r.reuses(projects, projects, "Harvest-Account-Id: 7") || r.reuses(projects, projects, "Accept: text/csv") {
		t.Error("another request got the answer")
	}
	if newRig(t, counting()).reuses(projects, projects) {
		t.Error("reuse is on by default")
	}
}

func TestOneCallersResponseIsReusedForAnother(t *testing.T) {
	r := newRig(t, counting(), reusing)
	if !r.reuses(projects, projects, "X-Harvest-Caller: another") {
		t.Error("the other caller made a call of its own")
	}
}

func TestCallerCanAskForAFreshResponse(t *testing.T) {
	r := newRig(t, counting(), reusing)
	for header, want := range map[string]bool{
		"Cache-Control: No-Cache": false, "Pragma: no-cache": false, "Cache-Control: private, max-age=0": false, "Cache-Control: no-store": false,
		"Cache-Control: max-age=x": false, "Cache-Control: max-age=600": true, "Cache-Control: max-age=99999999999999999999": true,
	} {
		if got := r.reuses(projects, projects, header); got != want {
			t.Errorf("with %s, the answer is reused: %v", header, got)
		}
	}
	if r.do(projects+"/2", "Cache-Control: no-store").body == r.do(projects+"/2").body {
		t.Error("an answer was stored against the caller's wish")
	}
}

func TestResponsesSayWhereTheyCameFrom(t *testing.T) {
	r := newRig(t, counting(), reusing)
	for _, c := range [][2]string{
		{"Accept: */*", "fwd=miss; stored"}, {"Accept: */*", `hit; ttl=35\d\d`}, {"Cache-Control: no-cache", "fwd=request; stored"},
	} {
		got := r.do(projects, c[0]).header
		if !regexp.MustCompile(`^harvest-proxy; ` + c[1] + ` \d\d?$`).MatchString(got.Get("Cache-Status") + " " + got.Get("Age")) {
			t.Errorf("got %v, want %s", got, c[1])
		}
	}
}

func TestResponseIsGoneAfterItsTime(t *testing.T) {
	r := newRig(t, counting(), reusing)
	r.do("GET /u/a/v2/brief")
	r.awaitNothingBuffered(defaultLimits.responseBuffers)
	if got := r.do("GET /u/a/v2/brief"); got.body != "2" {
		t.Errorf("got %s", got.body)
	}
}

func TestReuseEndsWithTheGrant(t *testing.T) {
	r := newRig(t, counting(), reusing)
	r.do(projects)
	r.grants.replacement.Store(new("SomeoneElsesAccessToken"))
	if got := r.do(projects); got.body != "2" {
		t.Errorf("after a replacement: %s", got.body)
	}
	r.grants.replacement.Store(new(""))
	if got := r.do(projects); !got.isError(401, "not_connected") {
		t.Errorf("after a deletion: %s", got.body)
	}
}

func TestWriteEndsReuseForItsAccountOnly(t *testing.T) {
	r := newRig(t, counting(), reusing)
	first := r.do(projects).body
	if r.do("DELETE /u/a/v2/tasks/1?account_id=7"); r.do(projects).body != first {
		t.Error("a write to another account ended it")
	}
	if r.do("DELETE /u/b/v2/tasks/1"); r.do(projects).body == first {
		t.Error("another user's write did not end it")
	}
}

// slowReads holds each GET until the returned channel gets a value, or is closed.
func slowReads(t *testing.T) (*rig, chan struct{}) {
	proceed, answer := make(chan struct{}), counting()
	return newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.Method == http.MethodGet {
			select {
			case <-proceed:
			case <-req.Context().Done():
			}
		}
		answer(w, req)
	}, reusing), proceed
}

func TestReadWaitsForTheCallThatIsUnderWayButTakesOnlyA200(t *testing.T) {
	for line, wantCalls := range map[string]int64{projects: 1, projects + "?404": 2} {
		r, proceed := slowReads(t)
		first := r.open(line)
		testrig.Eventually(t, "the call arrives", func() bool { return r.calls.Load() == 1 })
		second := r.open(line)
		r.awaitMembers(2)
		close(proceed)
		if a, b := readResult(first, "GET"), readResult(second, "GET"); a.body != "1" || b.body != fmt.Sprint(wantCalls) {
			t.Errorf("%s: got %s and %s", line, a.body, b.body)
		}
	}
}

func TestResponseThatWasAskedForBeforeAWriteIsNotReusedAfterIt(t *testing.T) {
	for _, meanwhile := range []bool{false, true} {
		r, proceed := slowReads(t)
		before := r.open(projects)
		testrig.Eventually(t, "the call arrives", func() bool { return r.calls.Load() == 1 })
		r.do("DELETE /u/a/v2/projects/1")
		if !meanwhile {
			proceed <- struct{}{}
			readResult(before, "GET")
		}
		r.open(projects)
		testrig.Eventually(t, "a new call arrives", func() bool { return r.calls.Load() == 3 })
	}
}

func TestLateWaiterDoesNotReplaceAnotherCallersNewerResponse(t *testing.T) {
	proceed := map[string]chan struct{}{"1": make(chan struct{}), "2": make(chan struct{})}
	var calls atomic.Int64
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		number := fmt.Sprint(calls.Add(1))
		select {
		case <-proceed[number]:
		case <-req.Context().Done():
		}
		fmt.Fprint(w, number)
	}, reusing)
	older := r.open(projects, "X-Harvest-Caller: slow")
	testrig.Eventually(t, "the first call arrives", func() bool { return calls.Load() == 1 })
	newer := r.open(projects, "X-Harvest-Caller: quick")
	testrig.Eventually(t, "the second call arrives", func() bool { return calls.Load() == 2 })
	late := r.open(projects, "X-Harvest-Caller: slow")
	r.awaitMembers(3)

	close(proceed["2"])
	readResult(newer, "GET")
	close(proceed["1"])
	readResult(older, "GET")
	readResult(late, "GET")
	if got := r.do(projects, "X-Harvest-Caller: quick"); got.body != "2" {
		t.Errorf("the cache went back to response %s", got.body)
	}
}

func TestCacheKeepsWhatWasUsedLast(t *testing.T) {
	limits := defaultLimits
	limits.cache = 10 << 10
	r := newLimitedRig(t, limits, func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, strings.Repeat("p", 1500)) }, reusing)
	for i := range 20 {
		r.do(projects)
		r.do(fmt.Sprint(projects, "/", i))
	}
	r.wantCalls(21)
	r.do(projects + "/0")
	r.wantCalls(22)
	r.awaitNothingBuffered(limits.responseBuffers - limits.cache)
}

func TestOldResponseDoesNotComeBackAfterANewerOneThatIsNotKept(t *testing.T) {
	var gone atomic.Bool
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		if gone.Swap(true) {
			w.WriteHeader(http.StatusNotFound)
		}
	}, reusing)
	if got := fmt.Sprint(r.do(projects).status, r.do(projects, "Cache-Control: no-cache").status, r.do(projects).status); got != "200 404 404" {
		t.Errorf("got %s", got)
	}
}

func TestWriteThatGotNoResponseEndsReuseAgainLater(t *testing.T) {
	if testing.Short() {
		t.Skip("this test waits for real time to pass")
	}
	answer := counting()
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		if req.Method != http.MethodGet {
			panic(http.ErrAbortHandler)
		}
		answer(w, req)
	}, reusing)
	r.do("DELETE /u/a/v2/projects/1")
	meanwhile := r.do(projects).body
	testrig.Eventually(t, "the answer from just after the write is gone", func() bool { return r.do(projects).body != meanwhile })
}
