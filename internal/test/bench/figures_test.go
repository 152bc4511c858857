//go:build linux

package bench

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// A series is one figure for each round.
type series []float64

func (s series) quantile(q float64) float64 {
	return slices.Sorted(slices.Values(s))[int(q*float64(len(s)-1)+0.5)]
}

func (s series) median() float64 { return s.quantile(0.5) }

func (s series) p99() float64 { return s.quantile(0.99) }

// over divides round by round, so that a slow spell of the machine cancels out.
func (s series) over(other series) (ratios series) {
	for i := range s {
		ratios = append(ratios, s[i]/other[i])
	}
	return ratios
}

func (s series) String() string {
	if len(s) == 1 {
		return fmt.Sprintf("%.5g", s[0])
	}
	return fmt.Sprintf("%.5g (%.5g to %.5g)", s.median(), slices.Min(s), slices.Max(s))
}

// show prints the median and the spread.
func (b *bench) show(what string, s series) { fmt.Printf("  %-62s %v\n", what, s) }

func (b *bench) atMost(target float64, what string, s series) {
	b.judge(s.median() <= target, fmt.Sprint(what, ", at most ", target), s)
}

func (b *bench) atLeast(target float64, what string, s series) {
	b.judge(s.median() >= target, fmt.Sprint(what, ", at least ", target), s)
}

func (b *bench) judge(met bool, what string, s series) {
	if b.show(what, s); b.judged && !met {
		b.Errorf("missed: %s: %v", what, s)
	}
}

// interleave measures each of n things once a round, starting with a different one each time.
func interleave(rounds, n int, measure func(i int) float64) []series {
	figures := make([]series, n)
	for round := range rounds {
		for turn := range n {
			i := (round + turn) % n
			figures[i] = append(figures[i], measure(i))
		}
	}
	return figures
}

// cpuTime is what the process's threads have used, in the kernel and outside it.
func cpuTime(p *testrig.Process) (total time.Duration) {
	for _, file := range testrig.Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/schedstat", p.PID()))) {
		// A thread can end in between.
		if text, err := os.ReadFile(file); err == nil {
			total += time.Duration(testrig.Must(strconv.ParseInt(strings.Fields(string(text))[0], 10, 64)))
		}
	}
	return total
}

// megabytes reads a field of the process's status: VmHWM is its peak resident memory.
func megabytes(p *testrig.Process, field string) float64 {
	size := statusMegabytes(p.PID(), field)
	if size == 0 {
		panic("the process has ended")
	}
	return size
}

// statusMegabytes returns zero for a process that has ended.
func statusMegabytes(pid int, field string) float64 {
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", pid))
	_, rest, found := strings.Cut(string(status), field+":")
	if !found {
		return 0
	}
	return testrig.Must(strconv.ParseFloat(strings.Fields(rest)[0], 64)) * 1024 / 1e6
}

func microseconds(d time.Duration) float64 { return float64(d) / float64(time.Microsecond) }
