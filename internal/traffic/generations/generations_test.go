package generations

import (
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/test/testrig"
)

// A failureCount is a metric that the test can read.
type failureCount struct {
	prometheus.Counter
	mu sync.Mutex
	n  int
}

func (f *failureCount) Inc() {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.n++
}

func (f *failureCount) get() int {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.n
}

// noDeadline keeps a slow machine from passing for an outage.
type noDeadline struct{}

func (noDeadline) DialHook(next redis.DialHook) redis.DialHook { return next }

func (noDeadline) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error { return next(context.WithoutCancel(ctx), cmd) }
}

func (noDeadline) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(ctx context.Context, cmds []redis.Cmder) error { return next(context.WithoutCancel(ctx), cmds) }
}

func newPod(r *testrig.Redis) *Store {
	client := r.NewClient()
	client.AddHook(noDeadline{})
	return New(client, "p:", &failureCount{})
}

func TestPodsShareAGenerationUntilOneOfThemEndsIt(t *testing.T) {
	r := testrig.AnyRedis(t)
	reader, writer := newPod(r), newPod(r)
	otherScope := reader.Current("2")
	var ended []string
	for range 3 {
		generation := reader.Current("1")
		if generation == "" || slices.Contains(ended, generation) {
			t.Fatalf("got %q after %q had ended", generation, ended)
		}
		if got := writer.Current("1"); got != generation {
			t.Fatalf("one pod has %q, and the other %q", generation, got)
		}
		writer.End("1")
		ended = append(ended, generation)
	}
	if got := reader.Current("2"); got != otherScope {
		t.Errorf("another scope went from %q to %q", otherScope, got)
	}
}

func TestTheKeyIsTheOneThatEveryReleaseUsesAndItExpires(t *testing.T) {
	r := testrig.AnyRedis(t)
	generation := newPod(r).Current("123")
	const key = "p:edition:{123}"
	if got := r.Client.Get(t.Context(), key).Val(); got == "" || got != generation {
		t.Errorf("%s holds %q, want %q", key, got, generation)
	}
	if ttl := r.Client.TTL(t.Context(), key).Val(); ttl.Round(time.Hour) != 24*time.Hour {
		t.Errorf("it expires in %v", ttl)
	}
}

func TestAScriptThatIsSentAgainDoesNotBringAnEndedGenerationBack(t *testing.T) {
	r := testrig.RealRedis(t)
	run := func() string {
		return testrig.Must(currentScript.Run(t.Context(), r.Client, []string{"key"}, "the same random value", 60000).Text())
	}
	first := run()
	r.Do("DEL", "key")
	if run() == first {
		t.Errorf("%q came back", first)
	}
}

func TestWhileRedisIsFullNoTwoReadersShareAGeneration(t *testing.T) {
	r := testrig.RealRedis(t)
	pod := newPod(r)
	r.Do("CONFIG", "SET", "maxmemory", "1")
	if first, second := pod.Current("1"), pod.Current("1"); first == "" || first == second {
		t.Errorf("got %q and %q", first, second)
	}
}

var errDown = errors.New("connection refused")

// A scriptedRedis holds each call until the test ends it, so that the test decides
// what overlaps. It never opens a connection, and needs a synctest bubble.
type scriptedRedis struct {
	t        *testing.T
	store    *Store
	failures failureCount
	// outcome gives the call that is under way an error for each scope, or nil.
	outcome chan func(scope string) error

	mu sync.Mutex
	// calls describes each call that has started since the last wantCalls.
	calls []string
}

func newScriptedRedis(t *testing.T) *scriptedRedis {
	r := &scriptedRedis{t: t, outcome: make(chan func(string) error)}
	client := redis.NewClient(&redis.Options{
		// go-redis would look a host's name up, which cannot be done in a bubble.
		Addr: "127.0.0.1:0",
		Dialer: func(context.Context, string, string) (net.Conn, error) {
			return nil, errors.New("the hooks let a call through")
		},
	})
	t.Cleanup(func() { _ = client.Close() })
	client.AddHook(r)
	r.store = New(client, "", &r.failures)
	return r
}

func (r *scriptedRedis) DialHook(next redis.DialHook) redis.DialHook { return next }

func (r *scriptedRedis) ProcessHook(redis.ProcessHook) redis.ProcessHook {
	return func(_ context.Context, cmd redis.Cmder) error {
		if script, ok := cmd.(*redis.Cmd); ok {
			script.SetVal("a generation")
		}
		return r.await("read")("")
	}
}

func (r *scriptedRedis) ProcessPipelineHook(redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return func(_ context.Context, cmds []redis.Cmder) error {
		var scopes []string
		for _, cmd := range cmds {
			key := fmt.Sprint(cmd.Args()[1])
			scopes = append(scopes, strings.TrimSuffix(strings.TrimPrefix(key, "edition:{"), "}"))
		}
		errorFor := r.await("delete " + strings.Join(slices.Sorted(slices.Values(scopes)), " "))
		var failure error
		for i, cmd := range cmds {
			if err := errorFor(scopes[i]); err != nil {
				cmd.SetErr(err)
				failure = err
			}
		}
		return failure
	}
}

func (r *scriptedRedis) await(call string) func(scope string) error {
	r.mu.Lock()
	r.calls = append(r.calls, call)
	r.mu.Unlock()
	return <-r.outcome
}

// endCall ends the call that is under way. It fails for the given scopes, or for all if none is given.
func (r *scriptedRedis) endCall(err error, scopes ...string) {
	r.outcome <- func(scope string) error {
		if len(scopes) == 0 || slices.Contains(scopes, scope) {
			return err
		}
		return nil
	}
	synctest.Wait()
}

// wantCalls checks the calls that have started since it was last called.
func (r *scriptedRedis) wantCalls(want ...string) {
	r.t.Helper()
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	if !slices.Equal(r.calls, want) {
		r.t.Fatalf("the calls are %q, want %q", r.calls, want)
	}
	r.calls = nil
}

// startEnd calls End on a goroutine, and returns a function that reports whether it has returned.
func (r *scriptedRedis) startEnd(scope string) (returned func() bool) {
	done := make(chan struct{})
	go func() {
		r.store.End(scope)
		close(done)
	}()
	synctest.Wait()
	return func() bool {
		select {
		case <-done:
			return true
		default:
			return false
		}
	}
}

// current calls Current, and gives its call to Redis this outcome.
func (r *scriptedRedis) current(scope string, err error) string {
	r.t.Helper()
	result := make(chan string, 1)
	go func() { result <- r.store.Current(scope) }()
	r.wantCalls("read")
	r.endCall(err)
	return <-result
}

// makePending fails a write to the scope.
func (r *scriptedRedis) makePending(scope string) {
	r.t.Helper()
	r.startEnd(scope)
	r.wantCalls("delete " + scope)
	r.endCall(errDown)
}

// wantRetry checks that the next retry is for these scopes, and leaves it under way.
func (r *scriptedRedis) wantRetry(scopes string) {
	r.t.Helper()
	time.Sleep(retryInterval)
	r.wantCalls("delete " + scopes)
}

func TestEndWaitsForACallThatStartsAfterItAndAFloodSharesThatCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScriptedRedis(t)
		first := r.startEnd("a")
		var flood []func() bool
		for i := range 100 {
			flood = append(flood, r.startEnd([]string{"a", "b"}[i%2]))
		}
		r.wantCalls("delete a")
		if first() {
			t.Error("End returned before its call did")
		}

		r.endCall(nil)
		r.wantCalls("delete a b")
		if !first() || slices.ContainsFunc(flood, func(returned func() bool) bool { return returned() }) {
			t.Error("exactly the first End should have returned")
		}

		r.endCall(nil)
		r.wantCalls()
		if slices.ContainsFunc(flood, func(returned func() bool) bool { return !returned() }) {
			t.Error("an End still waits")
		}
	})
}

func TestCurrentNeverSharesACallThatIsUnderWayAndAFloodSharesTheNext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScriptedRedis(t)
		go r.store.Current("a")
		r.wantCalls("read")
		for range 100 {
			go r.store.Current("a")
		}
		r.wantCalls()
		r.endCall(nil)
		r.wantCalls("read")
		r.endCall(nil)
		r.wantCalls()
	})
}

func TestEachScopeOfABatchGetsItsOwnGeneration(t *testing.T) {
	pod := newPod(testrig.AnyRedis(t))
	got := testrig.Must(pod.readBatch(t.Context(), []string{"b", "a", "b"}))
	want := []string{pod.Current("b"), pod.Current("a"), pod.Current("b")}
	if !slices.Equal(got, want) || got[0] == got[1] {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestAFailedScopeIsUnknownAndCostsNoWaitUntilItsGenerationHasEnded(t *testing.T) {
	for name, fail := range map[string]func(*scriptedRedis){
		"a write fails": func(r *scriptedRedis) { r.makePending("a") },
		"a read fails": func(r *scriptedRedis) {
			if got := r.current("a", errDown); got != "" {
				r.t.Errorf("got %q", got)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				r := newScriptedRedis(t)
				fail(r)
				for _, outcome := range []error{errDown, nil} {
					r.store.End("a")
					if got := r.store.Current("a"); got != "" {
						t.Errorf("got %q", got)
					}
					if r.current("b", nil) == "" {
						t.Error("another scope is unknown too")
					}
					r.wantRetry("a")
					r.endCall(outcome)
				}
				if r.current("a", nil) == "" {
					t.Error("the scope is still unknown")
				}
				time.Sleep(time.Hour)
				r.wantCalls()
				if got := r.failures.get(); got != 2 {
					t.Errorf("%d failures were counted", got)
				}
			})
		})
	}
}

func TestAWriteDuringARetryIsEndedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScriptedRedis(t)
		r.makePending("a")
		r.wantRetry("a")
		r.store.End("a")
		r.endCall(nil)
		r.wantRetry("a")
		r.endCall(nil)

		// A later outage is retried too.
		r.makePending("b")
		r.wantRetry("b")
		r.endCall(nil)
	})
}

func TestOneScopesFailureDoesNotSpreadToOthers(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScriptedRedis(t)
		for _, scope := range []string{"a", "a", "b", "c"} {
			r.startEnd(scope)
		}
		r.wantCalls("delete a")
		r.endCall(errDown)
		// The second write to a is left to the retry, and the others get a call of their own.
		r.wantCalls("delete b c")
		r.endCall(errDown, "c")

		r.wantRetry("a c")
		r.endCall(errDown, "a")
		r.wantRetry("a")
		r.endCall(nil)
	})
}

func TestPendingScopesAreBoundedAndDroppedWhenTheClientCloses(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newScriptedRedis(t)
		for i := range maxPending + 1 {
			r.store.markPending(fmt.Sprint(i))
		}
		if !r.store.isPending(fmt.Sprint(maxPending-1)) || r.store.isPending(fmt.Sprint(maxPending)) {
			t.Errorf("other than the first %d scopes are pending", maxPending)
		}
		// If the retries went on after this, the bubble would end in a deadlock.
		r.endCall(redis.ErrClosed)
		if r.store.isPending("0") {
			t.Error("a scope is still pending")
		}
	})
}
