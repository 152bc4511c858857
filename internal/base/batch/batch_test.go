package batch

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

var errDown = errors.New("the server is down")

// A server holds each call until the test ends it. It needs a synctest bubble.
type server struct {
	batcher Batcher[string, string]
	outcome chan error

	mu sync.Mutex
	// calls has the requests of each call that has started, joined together.
	calls []string
	// returned has what each Do that has finished got: a result, or an error's text.
	returned map[string]string
}

func newServer() *server {
	s := &server{outcome: make(chan error), returned: map[string]string{}}
	s.batcher.Send = func(_ context.Context, requests []string) ([]string, error) {
		s.mu.Lock()
		s.calls = append(s.calls, strings.Join(requests, ""))
		s.mu.Unlock()
		if err := <-s.outcome; err != nil {
			return nil, err
		}
		var results []string
		for _, request := range requests {
			results = append(results, strings.ToUpper(request))
		}
		return results, nil
	}
	return s
}

// start makes the requests, in order, each on a goroutine of its own.
func (s *server) start(requests ...string) {
	for _, request := range requests {
		go func() {
			result, err := s.batcher.Do(context.Background(), request)
			if err != nil {
				result = err.Error()
			}
			s.mu.Lock()
			defer s.mu.Unlock()
			s.returned[request] = result
		}()
		synctest.Wait()
	}
}

func (s *server) endCall(err error) {
	s.outcome <- err
	synctest.Wait()
}

func (s *server) wantCalls(t *testing.T, want ...string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if !slices.Equal(s.calls, want) {
		t.Errorf("the calls are %q, want %q", s.calls, want)
	}
}

// wantReturned checks what a request got. One that still waits has got "".
func (s *server) wantReturned(t *testing.T, request, want string) {
	t.Helper()
	s.mu.Lock()
	defer s.mu.Unlock()
	if got := s.returned[request]; got != want {
		t.Errorf("request %s got %q, want %q", request, got, want)
	}
}

func TestRequestsThatArriveDuringACallShareTheNextAndNeverThatOne(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer()
		s.start("a", "b", "c")
		s.wantCalls(t, "a")

		s.endCall(nil)
		s.wantReturned(t, "a", "A")
		s.wantReturned(t, "b", "")
		s.start("d")
		s.wantCalls(t, "a", "bc")

		s.endCall(nil)
		s.wantReturned(t, "b", "B")
		s.wantReturned(t, "c", "C")
		s.wantReturned(t, "d", "")

		s.endCall(nil)
		s.wantReturned(t, "d", "D")

		// The batcher is idle again, so the next request goes at once.
		s.start("e")
		s.wantCalls(t, "a", "bc", "d", "e")
		s.endCall(nil)
		s.wantReturned(t, "e", "E")
	})
}

func TestAFailureReachesOnlyItsOwnBatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer()
		s.start("a", "b", "c")
		s.endCall(errDown)
		s.start("d")
		s.endCall(errDown)
		s.endCall(nil)

		s.wantCalls(t, "a", "bc", "d")
		for _, request := range []string{"a", "b", "c"} {
			s.wantReturned(t, request, errDown.Error())
		}
		s.wantReturned(t, "d", "D")
	})
}

func TestWithFailFastNoRequestWaitsThroughTwoFailures(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer()
		s.batcher.FailFast = true
		// A request that was sent alone fails.
		s.start("a", "b")
		s.endCall(errDown)
		// A batch fails.
		s.start("c", "d", "e")
		s.endCall(nil)
		s.start("f")
		s.endCall(errDown)
		// Neither failure is held against a later request.
		s.start("g")
		s.endCall(nil)

		s.wantCalls(t, "a", "c", "de", "g")
		for _, request := range []string{"a", "b", "d", "e", "f"} {
			s.wantReturned(t, request, errDown.Error())
		}
		s.wantReturned(t, "c", "C")
		s.wantReturned(t, "g", "G")
	})
}

func TestACrowdMakesOneCallAtATimeAndEachGetsItsOwnResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const crowd, roundTrip = 1000, 10 * time.Millisecond
		var calls, underWay atomic.Int64
		batcher := Batcher[int, int]{Send: func(_ context.Context, requests []int) ([]int, error) {
			calls.Add(1)
			if underWay.Add(1) > 1 {
				t.Error("two calls were under way at once")
			}
			defer underWay.Add(-1)
			time.Sleep(roundTrip)
			return requests, nil
		}}
		var requests sync.WaitGroup
		for i := range crowd {
			requests.Go(func() {
				// The requests arrive over ten round trips.
				time.Sleep(time.Duration(i%10) * roundTrip)
				if got, err := batcher.Do(t.Context(), i); got != i || err != nil {
					t.Errorf("request %d got %d, %v", i, got, err)
				}
			})
		}
		requests.Wait()
		if calls.Load() > 11 {
			t.Errorf("%d calls", calls.Load())
		}
	})
}

func TestARecoveredPanicDoesNotBlockLaterRequests(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		batcher := Batcher[int, int]{Send: func(_ context.Context, requests []int) ([]int, error) {
			if requests[0] == 0 {
				panic("a bad request")
			}
			return requests, nil
		}}
		func() {
			defer func() { _ = recover() }()
			_, _ = batcher.Do(t.Context(), 0)
		}()
		if got, err := batcher.Do(t.Context(), 1); got != 1 || err != nil {
			t.Errorf("got %d, %v", got, err)
		}
	})
}

func TestABatchHoldsAtMostMaxSizeAndFailFastReachesEveryBatch(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newServer()
		s.batcher.FailFast = true
		s.start("a")
		s.start(slices.Repeat([]string{"b"}, 2*MaxSize)...)
		s.start("c")
		s.endCall(nil)
		s.endCall(errDown)
		s.wantCalls(t, "a", strings.Repeat("b", MaxSize))
		s.wantReturned(t, "c", errDown.Error())
	})
}

func TestACallerThatGivesUpFailsNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		batcher := Batcher[int, int]{FailFast: true, Send: func(ctx context.Context, requests []int) ([]int, error) {
			select {
			case <-ctx.Done():
				return nil, ctx.Err()
			case <-time.After(time.Minute):
				return requests, nil
			}
		}}
		// The first of these is sent at once, and the second waits in a batch.
		for i := range 2 {
			go func() {
				ctx, cancel := context.WithTimeout(t.Context(), time.Second)
				defer cancel()
				if _, err := batcher.Do(ctx, i); !errors.Is(err, context.DeadlineExceeded) {
					t.Errorf("request %d got %v", i, err)
				}
			}()
			synctest.Wait()
		}
		if got, err := batcher.Do(t.Context(), 2); got != 2 || err != nil {
			t.Errorf("got %d, %v", got, err)
		}
	})
}
