package proxy

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"strconv"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
)

// fakePacer writes down what it is asked. A pause is one wait, if it fits in a minute.
type fakePacer struct {
	log    testrig.Buffer
	paused time.Duration
	// queue, if set, holds each request until it is closed.
	queue chan struct{}
}

func (p *fakePacer) use(cfg *Config) { cfg.Pacer = p }

func (p *fakePacer) Wait(_ context.Context, payer string, report bool, before time.Duration) (waited time.Duration, err error) {
	fmt.Fprintf(&p.log, "wait %s %v; ", payer, report)
	if p.queue != nil {
		<-p.queue
		return time.Second, nil
	}
	if waited, p.paused = p.paused, 0; before+waited > time.Minute {
		return 0, problem.New(problem.RateLimited, "No slot.")
	}
	return waited, nil
}

func (p *fakePacer) Pause(_ string, report bool, d time.Duration) bool {
	fmt.Fprintf(&p.log, "pause %v %v; ", report, d)
	p.paused = d
	return true
}

func TestThrottlingIsKnownByStatusAndHeader(t *testing.T) {
	const wait, date = "wait account:42 false; ", "Mon, 04 Jan 2027 10:00:0"
	for _, c := range []struct {
		dialect    func(*Config)
		status     int
		retryAfter string
		want       string
	}{
		{inQuery, 429, "7", "200 " + wait + "pause false 7s; " + wait},
		{inQuery, 429, "0", "200 " + wait + "pause false 1s; " + wait},
		{inQuery, 429, "", "200 " + wait + "pause false 5s; " + wait},
		{inQuery, 429, date + "9 GMT", "200 " + wait + "pause false 9s; " + wait},
		{inQuery, 429, "1e99", "429 " + wait + "pause false 1h0m0s; " + wait},
		{inQuery, 503, "7", "503 " + wait},
		{inQuery, 401, "", "200 " + wait + wait},
		{v1, 503, "7", "200 " + wait + "pause false 7s; " + wait},
		{v1, 429, "7", "200 " + wait + "pause false 7s; " + wait},
		{v1, 503, "", "503 " + wait},
	} {
		var pacer fakePacer
		var r *rig
		r = newRig(t, func(w http.ResponseWriter, req *http.Request) {
			if body := testrig.Must(io.ReadAll(req.Body)); string(body) != "{}" {
				t.Errorf("the body is %q", body)
			}
			if r.calls.Load() == 1 {
				w.Header().Set("Date", date+"0 GMT")
				w.Header().Set("Retry-After", c.retryAfter)
				w.WriteHeader(c.status)
			}
		}, c.dialect, pacer.use)
		got := r.post("/u/a/v2/x", strings.NewReader("{}"))
		if story := fmt.Sprint(got.status, " ", &pacer.log); story != c.want || got.header.Get("Proxy-Status") != "" {
			t.Errorf("%d with %q:\ngot  %s\nwant %s", c.status, c.retryAfter, story, c.want)
		}
	}
}

func TestThrottlingIsPassedOnWhenTheRequestCannotWaitOrBeReplayed(t *testing.T) {
	for size, wantCalls := range map[int]int64{1: 3, maxBufferedBody + 1: 1} {
		var pacer fakePacer
		r := newRig(t, func(w http.ResponseWriter, req *http.Request) {
			swallow(w, req)
			w.Header().Set("Retry-After", "25")
			http.Error(w, "Slow down.", http.StatusTooManyRequests)
		}, pacer.use)
		got := r.post("/u/a/api/v2/reports/time?account_id=7", strings.NewReader(strings.Repeat("b", size)))
		if got.status != 429 || got.body != "Slow down.\n" || r.calls.Load() != wantCalls ||
			!strings.HasPrefix(pacer.log.String(), "wait account:7 true; pause true 25s; ") {
			t.Errorf("%d bytes: got %d %q after %d calls: %s", size, got.status, got.body, r.calls.Load(), &pacer.log)
		}
	}
}

// slowGrants takes longer over its second token than a slot keeps.
type slowGrants struct{ fakeGrants }

func (g *slowGrants) Token(ctx context.Context, user string) (string, string, error) {
	if g.asked.Load() == 1 {
		time.Sleep(maxSlotAge)
	}
	return g.fakeGrants.Token(ctx, user)
}

func TestSlotThatWentStaleDuringARefreshIsTakenAnew(t *testing.T) {
	pacer := fakePacer{paused: time.Second}
	r := newRig(t, nil, pacer.use, func(cfg *Config) { cfg.Grants = &slowGrants{} })
	if got := r.do("GET /u/a/v2/x"); got.status != 200 || strings.Count(pacer.log.String(), "wait") != 2 {
		t.Errorf("got %d after %s", got.status, &pacer.log)
	}
}

func TestStreamedBodyOfACallerThatLeftTheQueueNeverArrivesWhole(t *testing.T) {
	pacer, ended := fakePacer{queue: make(chan struct{})}, make(chan error, 1)
	r := newRig(t, func(_ http.ResponseWriter, req *http.Request) {
		_, err := io.Copy(io.Discard, req.Body)
		ended <- err
	}, pacer.use)
	conn := r.open("POST /u/a/v2/x", "Transfer-Encoding: chunked")
	// The proxy has not read to the end, so it cannot see the hang-up behind it.
	fmt.Fprintf(conn, "%x\r\n%s\r\n0\r\n\r\n", maxBufferedBody+100, make([]byte, maxBufferedBody+100))
	_ = conn.Close()
	close(pacer.queue)
	if err := <-ended; err == nil {
		t.Error("Harvest got the whole request")
	}
}

func TestEveryThrottlingResponseSaysWhenToTryAgain(t *testing.T) {
	for given, want := range map[string]string{"": "5", "soon": "5", "17": "17", "1.5": "2"} {
		r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
			if given != "" {
				w.Header().Set("Retry-After", given)
			}
			w.WriteHeader(http.StatusTooManyRequests)
		})
		if got := r.do("GET /u/a/v2/x"); got.status != 429 || got.header.Get("Retry-After") != want {
			t.Errorf("for %q: got %d %v", given, got.status, got.header)
		}
	}
	for status, dialect := range map[int]func(*Config){429: inQuery, 503: v1} {
		pacer := fakePacer{paused: time.Hour}
		if got := newRig(t, nil, dialect, pacer.use).do("GET /u/a/v2/x"); !got.isError(status, "rate_limited") || got.header.Get("Retry-After") == "" {
			t.Errorf("got %d %v, want %d", got.status, got.header, status)
		}
	}
}

// An outsideError is all that a Pacer from another module can return: it has a code, and nothing else.
type outsideError struct{}

func (outsideError) Error() string     { return "No slot." }
func (outsideError) ErrorCode() string { return "rate_limited" }

// pausing is a turnstile that says that it observes Harvest's pauses.
type pausing struct{ turnstile }

func (pausing) Pause(string, bool, time.Duration) bool { return true }

func TestHarvestsRetryAfterSurvivesTheRefusalOfAnOutsidePacer(t *testing.T) {
	for _, refusal := range []error{outsideError{}, fmt.Errorf("wrapped: %w", outsideError{})} {
		pacer := pausing{newTurnstile()}
		r := newRig(t, func(w http.ResponseWriter, _ *http.Request) {
			w.Header().Set("Retry-After", "900")
			http.Error(w, "Slow down.", http.StatusTooManyRequests)
		}, func(cfg *Config) { cfg.Pacer = pacer })
		conns := r.join(2)
		pacer.next(t).outcome <- nil
		pacer.next(t).outcome <- refusal
		pacer.next(t).outcome <- refusal

		sent := readResult(conns[0], "GET")
		if sent.status != 429 || sent.body != "Slow down.\n" || sent.header.Get("Retry-After") != "900" {
			t.Errorf("the request that was sent got %d %q with %v", sent.status, sent.body, sent.header)
		}
		merged := readResult(conns[1], "GET")
		seconds, _ := strconv.Atoi(merged.header.Get("Retry-After"))
		if !merged.isError(429, "rate_limited") || seconds < 800 || seconds > 900 {
			t.Errorf("the request that was merged with it got %d %q with %v", merged.status, merged.body, merged.header)
		}
	}
}
