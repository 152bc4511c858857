package sim

import (
	"flag"
	"runtime"
	"runtime/debug"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/metrics"
)

var (
	schedules = flag.Uint64("schedules", 60, "how many schedules to run")
	firstSeed = flag.Uint64("seed", 1, "the seed of the first schedule; the others count up from it")
)

func steps(seed uint64) string {
	var out strings.Builder
	Run(seed, metrics.New(""), &out)
	return out.String()
}

func TestNoScheduleBreaksAPromise(t *testing.T) {
	// Little is live, so by default the collector would take half the time.
	defer debug.SetGCPercent(debug.SetGCPercent(2000))
	var next atomic.Uint64
	var mu sync.Mutex
	var total Result
	var workers sync.WaitGroup
	began := time.Now()
	for range runtime.GOMAXPROCS(0) {
		workers.Go(func() {
			m := metrics.New("")
			for n := next.Add(1); n <= *schedules && !t.Failed(); n = next.Add(1) {
				seed := *firstSeed + n - 1
				result := Run(seed, m, nil)
				mu.Lock()
				if result.Err != nil && !t.Failed() {
					t.Errorf("%s\nseed %d broke a promise: %v", steps(seed), seed, result.Err)
				}
				total.Checked, total.Excused, total.Destroyed = total.Checked+result.Checked, total.Excused+result.Excused, max(total.Destroyed, result.Destroyed)
				mu.Unlock()
			}
		})
	}
	if workers.Wait(); t.Failed() {
		return
	}
	t.Logf("%d schedules at %.0f a second; %d grants came through, %d were beyond saving, and the worst incident destroyed %d",
		*schedules, float64(*schedules)/time.Since(began).Seconds(), total.Checked, total.Excused, total.Destroyed)
	if *schedules >= 100 && total.Excused > total.Checked/5 {
		t.Error("too many losses are excused for the checks to mean much")
	}
}

func TestSeedReplaysExactly(t *testing.T) {
	for seed := range uint64(6) {
		if first := steps(seed); first != steps(seed) || first == steps(seed+1) {
			t.Errorf("seed %d does not decide the steps", seed)
		}
	}
}
