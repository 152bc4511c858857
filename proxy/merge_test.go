package proxy

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

var errNoSlot = problem.New(problem.RateLimited, "No slot.")

// A turnstile is a Pacer that holds each request until the test decides.
type turnstile struct{ asked chan turn }

// A turn is one request at a turnstile. Send it nil for a slot, or an error.
type turn struct {
	ctx     context.Context
	outcome chan error
}

func newTurnstile() turnstile { return turnstile{make(chan turn, 100)} }

func (p turnstile) use(cfg *Config) { cfg.Pacer = p }

func (p turnstile) Wait(ctx context.Context, _ string, _ bool, _ time.Duration) (time.Duration, error) {
	began, outcome := time.Now(), make(chan error, 1)
	p.asked <- turn{ctx, outcome}
	select {
	case err := <-outcome:
		return time.Since(began), err
	case <-ctx.Done():
		return time.Since(began), ctx.Err()
	}
}

func (turnstile) Pause(string, bool, time.Duration) bool { return false }

func (p turnstile) next(t *testing.T) turn {
	t.Helper()
	select {
	case asked := <-p.asked:
		return asked
	case <-time.After(time.Minute):
		t.Fatal("no request asked for a slot")
		return turn{}
	}
}

// awaitMembers waits until so many requests are in the calls that the table holds.
func (r *rig) awaitMembers(want int) {
	r.t.Helper()
	table := r.mergeStage().calls
	testrig.Eventually(r.t, fmt.Sprint(want, " requests have joined"), func() bool {
		table.mu.Lock()
		defer table.mu.Unlock()
		members := 0
		for _, c := range table.calls {
			members += c.members
		}
		return members == want
	})
}

// join sends identical requests, one after the other, to a proxy that holds them.
func (r *rig) join(n int, headers ...string) (conns []net.Conn) {
	r.t.Helper()
	for i := range n {
		conns = append(conns, r.open("GET /u/a/v2/x", headers...))
		r.awaitMembers(i + 1)
	}
	return conns
}

func (r *rig) wantCalls(want int64) {
	r.t.Helper()
	if got := r.calls.Load(); got != want {
		r.t.Errorf("Harvest got %d calls, want %d", got, want)
	}
}

func (r *rig) awaitNothingBuffered(budget int64) {
	r.t.Helper()
	room := r.mergeStage().buffers.budget
	testrig.Eventually(r.t, "all the memory for answers is free", func() bool { return room.TryAcquire(budget) })
	room.Release(budget)
}

func says(text string) http.HandlerFunc {
	return func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, text) }
}

func TestWaitingReadsShareOneCallAndEachGetsItsOwnLinks(t *testing.T) {
	pacer := newTurnstile()
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
		w.Header().Set("Content-Type", "application/json")
		fmt.Fprintf(w, `{"echo":%q,"links":{"next":"http://%s/v2/x?page=2"}}`, req.URL.Query().Get("access_token"), req.Host)
	}, pacer.use, inQuery)
	conns := map[string]net.Conn{
		"http://localhost:7480/u/a/v2/x?page=2": r.open("GET /u/a/v2/x", "User-Agent: one", "Traceparent: 1"),
		"http://127.0.0.1:1/v2/x?page=2":        r.open("GET /v2/x", "Host: 127.0.0.1:1", "X-Harvest-User: a", "Accept-Encoding: gzip", "Traceparent: 2"),
		"http://[::1]/u/%61/v2/x?page=2":        r.open("GET /u/%61/v2/x", "Host: [::1]", "Cache-Control: no-cache"),
	}
	r.awaitMembers(3)
	pacer.next(t).outcome <- nil
	collapsed := 0
	for link, conn := range conns {
		got := readResult(conn, "GET")
		if want := fmt.Sprintf(`{"echo":%q,"links":{"next":%q}}`, strings.Repeat("x", len(testToken)-2)+"==", link); got.body != want {
			t.Errorf("got  %s\nwant %s", got.body, want)
		}
		if got.header.Get("Cache-Status") == "harvest-proxy; fwd=bypass; collapsed" {
			collapsed++
		}
	}
	if r.wantCalls(1); collapsed != 2 || len(pacer.asked) > 0 {
		t.Errorf("%d answers say that they were merged, and %d more slots were asked for", collapsed, len(pacer.asked))
	}
	r.awaitNothingBuffered(defaultLimits.responseBuffers)
}

func TestRequestsThatCouldGetDifferentResponsesAreNotMerged(t *testing.T) {
	pacer := newTurnstile()
	r := newRig(t, nil, pacer.use)
	distinct := [][]string{
		{"GET /u/a/v2/x"}, {"GET /u/b/v2/x"}, {"GET /u/a/v2/y"}, {"GET /u/a/v2/x?page=2"}, {"GET /u/a/v2/x", "Harvest-Account-Id: 7"},
		{"GET /u/a/v2/x", "Accept: text/csv"}, {"GET /u/a/v2/x", `If-None-Match: "1"`}, {"GET /u/a/v2/x", "X-Unknown: 1"},
	}
	never := [][]string{
		{"HEAD /u/a/v2/x"}, {"DELETE /u/a/v2/x"}, {"GET /u/a/v2/x", "Range: bytes=0-1"}, {"GET /u/a/v2/x?_method=delete"},
		{"GET /u/a/daily/timer/1"}, {"GET /u/a/people/1/toggle"}, {"GET /u/a/v2/time_entries/1/Restart.json"},
	}
	for _, request := range append(append(distinct, never...), never...) {
		r.open(request[0], request[1:]...)
		defer func(asked turn) { asked.outcome <- nil }(pacer.next(t))
	}
}

func TestReadThatComesAfterTheCallWasSentMakesItsOwn(t *testing.T) {
	proceed := make(chan struct{})
	r := newRig(t, func(http.ResponseWriter, *http.Request) { <-proceed }, new(fakePacer).use)
	defer close(proceed)
	for i := range int64(2) {
		r.open("GET /u/a/v2/x")
		testrig.Eventually(t, "the call arrives", func() bool { return r.calls.Load() == i+1 })
	}
}

func TestCallGoesOnForAsLongAsAnyoneWantsIt(t *testing.T) {
	pacer := newTurnstile()
	r := newRig(t, says("page"), pacer.use)
	conns := r.join(2)
	_ = conns[0].Close()
	r.awaitMembers(1)
	pacer.next(t).outcome <- nil
	if got := readResult(conns[1], "GET"); got.body != "page" {
		t.Errorf("got %d %s", got.status, got.body)
	}

	for _, conn := range r.join(2) {
		_ = conn.Close()
	}
	<-pacer.next(t).ctx.Done()
	r.wantCalls(1)
	r.awaitNothingBuffered(defaultLimits.responseBuffers)
}

func TestCallerThatDoesNotReadHoldsUpNoOther(t *testing.T) {
	pacer, page := newTurnstile(), strings.Repeat("p", 7<<20)
	r := newRig(t, says(page), pacer.use)
	conns := r.join(3)
	pacer.next(t).outcome <- nil
	if got := readResult(conns[2], "GET"); got.body != page {
		t.Errorf("got %d with %d bytes", got.status, len(got.body))
	}
	r.wantCalls(1)
}

func TestResponseThatIsTooLargeToShareIsFetchedForEach(t *testing.T) {
	for _, tight := range []func(*limits){func(l *limits) { l.largestResponse = 20 << 10 }, func(l *limits) { l.responseBuffers = 20 << 10 }} {
		pacer, page, limits := newTurnstile(), strings.Repeat("0123456789", 5000), defaultLimits
		tight(&limits)
		r := newLimitedRig(t, limits, says(page), pacer.use)
		conns := r.join(3)
		for range conns {
			pacer.next(t).outcome <- nil
		}
		for _, conn := range conns {
			if got := readResult(conn, "GET"); got.body != page {
				t.Errorf("got %d with %d bytes", got.status, len(got.body))
			}
		}
		r.awaitNothingBuffered(limits.responseBuffers)
	}
}

func TestResponseThatBreaksOffFailsForAll(t *testing.T) {
	pacer := newTurnstile()
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set("Content-Length", "100")
		fmt.Fprint(w, "half")
	}, pacer.use)
	conns := r.join(2)
	pacer.next(t).outcome <- nil
	for _, conn := range conns {
		if got := readResult(conn, "GET"); !got.isError(502, "upstream_unreachable") {
			t.Errorf("got %d %s", got.status, got.body)
		}
	}
	r.awaitNothingBuffered(defaultLimits.responseBuffers)
}

func TestEachCallerQueuesForItsOwnCall(t *testing.T) {
	pacer := newTurnstile()
	r := newRig(t, counting(), pacer.use)
	jobConns := r.join(2, "X-Harvest-Caller: job")
	job := pacer.next(t)
	webConn := r.open("GET /u/a/v2/x", "X-Harvest-Caller: web")
	web := pacer.next(t)
	if naming.CallerOf(job.ctx) != "job" || naming.CallerOf(web.ctx) != "web" {
		t.Errorf("the slots are for %s and %s", naming.CallerOf(job.ctx), naming.CallerOf(web.ctx))
	}
	web.outcome <- nil
	if got := readResult(webConn, "GET"); got.body != "1" {
		t.Errorf("web got %d %s", got.status, got.body)
	}
	job.outcome <- nil
	for _, conn := range jobConns {
		if got := readResult(conn, "GET"); got.body != "2" {
			t.Errorf("job got %d %s", got.status, got.body)
		}
	}
	r.wantCalls(2)
	if r.last.Load().Header.Get(callerHeader) != "" {
		t.Error("Harvest was told the caller")
	}
}

// A slowToReturn is a turnstile that, after a hang-up, returns only once the test lets it.
type slowToReturn struct {
	turnstile
	proceed chan struct{}
}

func (p slowToReturn) Wait(ctx context.Context, payer string, report bool, before time.Duration) (time.Duration, error) {
	waited, err := p.turnstile.Wait(ctx, payer, report, before)
	if ctx.Err() != nil {
		<-p.proceed
	}
	return waited, err
}

func TestSlowHangUpDisturbsNoOtherRequest(t *testing.T) {
	for _, otherCaller := range []string{"web", "job"} {
		pacer := slowToReturn{newTurnstile(), make(chan struct{})}
		m := metrics.New("")
		r := newRig(t, says("page"), func(cfg *Config) { cfg.Pacer, cfg.Metrics = pacer, m })
		leaving := r.open("GET /u/a/v2/x", "X-Harvest-Caller: web")
		abandoned := pacer.next(t)
		_ = leaving.Close()
		<-abandoned.ctx.Done()

		staying := r.open("GET /u/a/v2/x", "X-Harvest-Caller: "+otherCaller)
		pacer.next(t).outcome <- nil
		if got := readResult(staying, "GET"); got.body != "page" {
			t.Errorf("got %d %s", got.status, got.body)
		}
		close(pacer.proceed)
		testrig.Eventually(t, "the hang-up is counted as one", func() bool {
			page := httptest.NewRecorder()
			m.Handler().ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/", nil))
			return strings.Contains(page.Body.String(), `"499"} 1`)
		})
		r.wantCalls(1)
		r.awaitNothingBuffered(defaultLimits.responseBuffers)
	}
}

func TestWaitersStayMergedWhenTheirLeaderIsRefused(t *testing.T) {
	pacer := newTurnstile()
	r := newRig(t, says("page"), pacer.use)
	conns := r.join(6)
	pacer.next(t).outcome <- errNoSlot
	pacer.next(t).outcome <- errNoSlot
	pacer.next(t).outcome <- nil
	statuses := map[int]int{}
	for _, conn := range conns {
		statuses[readResult(conn, "GET").status]++
	}
	if statuses[429] != 2 || statuses[200] != 4 || len(pacer.asked) > 0 {
		t.Errorf("got %v, and %d more slots were asked for", statuses, len(pacer.asked))
	}
	r.wantCalls(1)
}

// A panicking is a turnstile that panics where it would refuse.
type panicking struct{ turnstile }

func (p panicking) Wait(ctx context.Context, payer string, report bool, before time.Duration) (time.Duration, error) {
	waited, err := p.turnstile.Wait(ctx, payer, report, before)
	if err != nil {
		panic(http.ErrAbortHandler)
	}
	return waited, nil
}

func TestWaiterTakesOverFromALeaderThatPanics(t *testing.T) {
	pacer := panicking{newTurnstile()}
	r := newRig(t, says("page"), func(cfg *Config) { cfg.Pacer = pacer })
	conns := r.join(2)
	pacer.next(t).outcome <- errNoSlot
	pacer.next(t).outcome <- nil
	if got := readResult(conns[1], "GET"); got.body != "page" {
		t.Errorf("got %d %s", got.status, got.body)
	}
	r.awaitNothingBuffered(defaultLimits.responseBuffers)
}

func TestReadThatCameLaterOutlastsTheRefusalOfTheFirst(t *testing.T) {
	pacer := newTurnstile()
	r := newRig(t, says("page"), pacer.use)
	conns := r.join(2)
	pacer.next(t).outcome <- errNoSlot
	if got := readResult(conns[0], "GET"); !got.isError(429, "rate_limited") {
		t.Errorf("the first got %d %s", got.status, got.body)
	}
	pacer.next(t).outcome <- nil
	if got := readResult(conns[1], "GET"); got.body != "page" {
		t.Errorf("the second got %d %s", got.status, got.body)
	}
}

// fickle is a Pacer that waits a little, and refuses one request in four.
type fickle struct{ turnstile }

func (fickle) Wait(ctx context.Context, _ string, _ bool, _ time.Duration) (time.Duration, error) {
	wait := time.Duration(time.Now().Nanosecond()/1000%4) * time.Millisecond
	if time.Sleep(wait); wait == time.Millisecond {
		return wait, errNoSlot
	}
	return wait, ctx.Err()
}

func TestCrowdThatComesAndGoesGetsItsOwnResponsesAndLeavesNothingBehind(t *testing.T) {
	r := newRig(t, func(w http.ResponseWriter, req *http.Request) { fmt.Fprint(w, req.URL.Path) }, func(cfg *Config) {
		cfg.Pacer, cfg.Reuse = fickle{}, map[string]time.Duration{"/v2/0": 3 * time.Millisecond}
	})
	var crowd sync.WaitGroup
	for seed := range uint64(20) {
		crowd.Go(func() {
			dice := rand.New(rand.NewPCG(seed, 0))
			for range 50 {
				path := fmt.Sprint("/v2/", dice.IntN(2))
				conn := r.open("GET /u/a"+path, fmt.Sprint("X-Harvest-Caller: ", dice.IntN(3)))
				if dice.IntN(3) == 0 {
					_ = conn.SetDeadline(time.Now().Add(time.Duration(dice.IntN(3000)) * time.Microsecond))
					_, _ = io.Copy(io.Discard, conn)
				} else if got := readResult(conn, "GET"); got.body != path && !got.isError(429, "rate_limited") {
					t.Errorf("%s gave %d %s", path, got.status, got.body)
				}
				_ = conn.Close()
			}
		})
	}
	crowd.Wait()
	r.awaitNothingBuffered(defaultLimits.responseBuffers)
	r.awaitMembers(0)
}

func TestReadThatCameLaterOutlastsAReplayThatTheFirstHasNoTimeFor(t *testing.T) {
	pacer := newTurnstile()
	r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusUnauthorized)
	}, pacer.use)
	conns := r.join(2)
	pacer.next(t).outcome <- nil
	pacer.next(t).outcome <- errNoSlot
	if got := readResult(conns[0], "GET"); !got.isError(429, "rate_limited") {
		t.Errorf("the first got %d %s", got.status, got.body)
	}
	pacer.next(t).outcome <- nil
	pacer.next(t).outcome <- nil
	if got := readResult(conns[1], "GET"); got.status != 401 {
		t.Errorf("the second got %d %s, and not Harvest's own answer", got.status, got.body)
	}
}
