package sched

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"
)

func TestWaitEndsAtTheSignalTheLimitOrTheEndOfTheContext(t *testing.T) {
	for _, c := range []struct {
		name                      string
		signalAt, limit, cancelAt time.Duration
		received                  bool
	}{
		{"signal", time.Second, time.Minute, time.Minute, true},
		{"limit", time.Minute, time.Second, time.Minute, false},
		{"context", time.Minute, Forever, time.Second, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			signal := NewSignal()
			time.AfterFunc(c.signalAt, signal.Raise)
			ctx, cancel := Real{}.WithTimeout(t.Context(), c.cancelAt)
			defer cancel()
			received := Real{}.Wait(ctx, signal, c.limit)
			if received != c.received || time.Since(began) != time.Second {
				t.Errorf("%s: Wait returns %v after %v", c.name, received, time.Since(began))
			}
		})
	}
}

func TestSleepReportsWhetherItsContextIsStillLive(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		ctx, cancel := context.WithTimeout(t.Context(), 90*time.Second)
		defer cancel()
		first := Sleep(ctx, Real{}, time.Minute)
		second := Sleep(ctx, Real{}, time.Minute)
		if !first || second || time.Since(began) != 90*time.Second {
			t.Errorf("Sleep returns %v and %v in %v", first, second, time.Since(began))
		}
	})
}

func TestASignalThatIsRaisedTwiceWakesOneLaterWait(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		signal := NewSignal()
		signal.Raise()
		signal.Raise()
		first := Real{}.Wait(t.Context(), signal, time.Second)
		second := Real{}.Wait(t.Context(), signal, time.Second)
		if !first || second {
			t.Errorf("the waits return %v and %v", first, second)
		}
	})
}

func TestJitterStaysWithinItsLimit(t *testing.T) {
	for _, limit := range []time.Duration{-1, 0, 3} {
		for range 100 {
			jitter := Real{}.Jitter(limit)
			if jitter < 0 || jitter > max(0, limit) {
				t.Fatalf("Jitter(%v) is %v", limit, jitter)
			}
		}
	}
}

func TestAWaitGroupWaitsForWorkThatItsWorkStartsAndCanBeUsedAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var group WaitGroup
		group.Wait(t.Context(), Real{})
		for range 2 {
			began := time.Now()
			group.Go(Real{}, func() {
				time.Sleep(time.Second)
				group.Go(Real{}, func() { time.Sleep(time.Minute) })
			})
			ctx, cancel := context.WithTimeout(t.Context(), 5*time.Second)
			group.Wait(ctx, Real{})
			cancel()
			if waited := time.Since(began); waited != 5*time.Second {
				t.Errorf("a wait with a timeout took %v", waited)
			}
			group.Wait(t.Context(), Real{})
			if waited := time.Since(began); waited != 61*time.Second {
				t.Errorf("the wait took %v", waited)
			}
		}
	})
}

func TestConcurrentCallersOfOneKeyShareACallThatOutlivesAnyOfThem(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var group CallGroup[int64]
		var started atomic.Int64
		failure := errors.New("failure")
		work := func() (int64, error) {
			number := started.Add(1)
			time.Sleep(time.Minute)
			return number, failure
		}

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := group.Join(Real{}, "a", work).Result(ctx, Real{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("a caller that gives up gets %v", err)
		}
		otherKey := group.Join(Real{}, "b", work)
		if number, err := group.Join(Real{}, "a", work).Result(t.Context(), Real{}); number != 1 || !errors.Is(err, failure) {
			t.Errorf("the second caller gets call %d and %v", number, err)
		}
		if number, _ := otherKey.Result(t.Context(), Real{}); number != 2 {
			t.Errorf("another key gets call %d", number)
		}
		if number, _ := group.Join(Real{}, "a", work).Result(t.Context(), Real{}); number != 3 {
			t.Errorf("a caller after the end gets call %d", number)
		}
	})
}

// stoppedClocks is a Scheduler whose clocks stand still.
type stoppedClocks struct{ Real }

func (stoppedClocks) Now() time.Time        { return time.Date(2027, 1, 4, 10, 0, 0, 0, time.UTC) }
func (stoppedClocks) Uptime() time.Duration { return time.Hour }

func TestAClockIsCorrectedOnlyAsFarAsRedisProvesItWrong(t *testing.T) {
	const second, hour = time.Second, time.Hour
	for _, c := range []struct {
		name                                string
		offset, redisAhead, roundTrip, want time.Duration
	}{
		{"within the tolerance", 0, second, 0, 0},
		{"machine behind", 0, hour, 0, hour},
		{"machine ahead", 0, -hour, 0, -hour},
		{"slow response", 0, -5 * second, 5 * second, 0},
		{"machine ahead, slow response", 0, -hour, 5 * second, -hour + 5*second},
		{"correction still good", hour, hour + second, 0, hour},
		{"machine put right", hour, -second, 2 * second, 0},
	} {
		machine := stoppedClocks{}
		clock := Clock{Sched: machine}
		clock.offset.Store(int64(c.offset))
		clock.Set(machine.Now().Add(c.redisAhead), machine.Uptime()-c.roundTrip)
		if got := clock.Now().Sub(machine.Now()); got != c.want {
			t.Errorf("%s: the clock is %v ahead of the machine, want %v", c.name, got, c.want)
		}
	}
}
