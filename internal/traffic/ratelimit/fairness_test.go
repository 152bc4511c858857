package ratelimit

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
)

var harvests = Limit{100, 15 * time.Second}

// A day has callers use one account, on synctest's clock, until its length is over.
type day struct {
	pacer   *Pacer
	end     time.Time
	workers sync.WaitGroup

	mu      sync.Mutex
	sent    []time.Time
	waits   map[string][]time.Duration
	refused map[string]int
}

// newDay starts on an account that the known callers have used before.
func newDay(length time.Duration, known ...string) *day {
	d := &day{pacer: alone(harvests, Limit{}, 20*time.Second), waits: map[string][]time.Duration{}, refused: map[string]int{}}
	for _, name := range known {
		testrig.Must(d.pacer.Wait(naming.WithCaller(context.Background(), name), "a", false, 0))
	}
	time.Sleep(time.Minute)
	d.end = time.Now().Add(length)
	return d
}

// work has n workers each call again once rest has passed.
func (d *day) work(name string, n int, rest time.Duration) {
	ctx, cancel := context.WithDeadline(naming.WithCaller(context.Background(), name), d.end)
	time.AfterFunc(time.Until(d.end), cancel)
	for range n {
		d.workers.Go(func() {
			for ; ctx.Err() == nil; time.Sleep(rest) {
				waited, err := d.pacer.Wait(ctx, "a", false, 0)
				d.mu.Lock()
				if err == nil {
					d.sent, d.waits[name] = append(d.sent, time.Now()), append(d.waits[name], waited)
				} else if problem.Is(err, problem.RateLimited) {
					d.refused[name]++
				}
				d.mu.Unlock()
			}
		})
	}
}

// finish checks that the callers have used the rate, and never passed it.
func (d *day) finish(t *testing.T) {
	t.Helper()
	d.workers.Wait()
	for i := harvests.Count; i < len(d.sent); i++ {
		if gap := d.sent[i].Sub(d.sent[i-harvests.Count]); gap < harvests.slotDuration() {
			t.Fatalf("slot %d was taken again after %v", i, gap)
		}
	}
	periods := (len(d.sent) - 1) / harvests.Count
	if used := float64(periods) * harvests.Period.Seconds() / d.sent[periods*harvests.Count].Sub(d.sent[0]).Seconds(); !(used >= 0.96) {
		t.Errorf("%.3f of the rate was used", used)
	}
}

func TestQuietCallerHardlyWaitsBesideAJob(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	for _, workers := range []int{1, 10, 150, 600} {
		synctest.Test(t, func(t *testing.T) {
			d := newDay(70*time.Second, "web")
			d.work("job", workers, 50*time.Millisecond)
			d.work("web", 1, time.Second)
			d.finish(t)
			if longest := slices.Max(d.waits["web"]); longest > harvests.maxGap() || d.refused["web"] > 0 {
				t.Errorf("beside %d workers, it waited up to %v and was refused %d times", workers, longest, d.refused["web"])
			}
		})
	}
}

func TestBusyCallersGetEqualShares(t *testing.T) {
	for _, workers := range [][]int{{100, 10}, {1, 150}, {100, 10, 3}} {
		synctest.Test(t, func(t *testing.T) {
			// Each caller is to get about 150 slots.
			d := newDay(time.Duration(len(workers))*23*time.Second, "0", "1")
			for i, n := range workers {
				// Each has a head start on the next.
				d.work(fmt.Sprint(i), n, 50*time.Millisecond)
				time.Sleep(time.Millisecond)
			}
			d.finish(t)
			for name, waits := range d.waits {
				if share := float64(len(workers)*len(waits)) / float64(len(d.sent)); share < 0.9 || share > 1.1 {
					t.Errorf("of %v, caller %s got %.2f of an equal share", workers, name, share)
				}
			}
		})
	}
}

func TestWholeWindowGoesAtOnceOnlyToALoneCaller(t *testing.T) {
	for idle, want := range map[time.Duration]int{0: harvests.burst(), callerTTL: harvests.Count} {
		synctest.Test(t, func(t *testing.T) {
			d := newDay(idle+time.Millisecond, "web", "job")
			time.Sleep(idle)
			d.work("job", 120, time.Second)
			if d.workers.Wait(); len(d.sent) != want {
				t.Errorf("%v after the other caller, %d went at once", idle, len(d.sent))
			}
		})
	}
}

func TestOrderOfArrivalHoldsWithinACaller(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		d := newDay(time.Minute, "web")
		d.work("job", 50, time.Millisecond)
		time.Sleep(time.Second)
		sent := make([]time.Time, 40)
		for i := range sent {
			d.workers.Go(func() {
				testrig.Must(d.pacer.Wait(naming.WithCaller(t.Context(), "web"), "a", false, 0))
				sent[i] = time.Now()
			})
			time.Sleep(time.Millisecond)
		}
		if d.workers.Wait(); !slices.IsSortedFunc(sent, time.Time.Compare) {
			t.Errorf("out of order: %v", sent)
		}
	})
}

func TestCallersThatAWindowRemembersAreBounded(t *testing.T) {
	r := testrig.AnyRedis(t)
	p := newPacer(r.Client, Limit{1000, time.Second}, Limit{}, 0)
	for i := range 3 * naming.MaxCallers {
		testrig.Must(p.tryAcquire(p.requestOf(fmt.Sprint(i), false), 0))
	}
	if shared, own := r.Client.ZCard(t.Context(), "rate:{a}:all:callers").Val(), len(p.account("a").calls.own.clocks); shared != naming.MaxCallers || own != naming.MaxCallers {
		t.Errorf("Redis knows %d, and the pod %d", shared, own)
	}
}

func TestEveryoneGoesByArrivalWhileAReleasedPodsRequestWaits(t *testing.T) {
	r := testrig.AnyRedis(t)
	p := newPacer(r.Client, Limit{1, time.Hour}, Limit{}, 0)
	testrig.Must(p.tryAcquire(p.requestOf("job", false), 0))
	at := r.Client.Time(t.Context()).Val().UnixMicro()
	r.Do("ZADD", "rate:{a}:all:queue", fmt.Sprint(at-2e6), "nameless")
	r.Do("ZADD", "rate:{a}:all:seen", fmt.Sprint(at+60e6), "nameless")
	if wait := testrig.Must(p.tryAcquire(p.request(), 24*time.Hour)); wait.Round(time.Hour) != 2*time.Hour {
		t.Errorf("the wait is %v", wait)
	}
}
