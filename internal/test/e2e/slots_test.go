package e2e

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// Most tests here wait more than they work, so more of them than there are cores can run at once. But they also
// rely on real timeouts, which a busy machine misses. A few tests therefore always run, and more start only while a
// core is idle.
const (
	minSlots = 4
	// maxSlots is low because tests that were all waiting can all become busy at once.
	maxSlots = 8
	// fixedSlots is the number where the machine's load cannot be read.
	fixedSlots = 6
)

var slots struct {
	mu      sync.Mutex
	taken   int
	waiting []chan struct{}
	// long holds the names of the top-level tests that have called startEarly.
	long []string
	// alone holds the names of the top-level tests that have called runAlone.
	alone []string
}

// runAlone keeps a top-level test and its subtests from being parallel, so that each runs while no other test does.
// It is for a test that keeps the cores busy, as hundreds of simultaneous requests do. Beside others it would make
// them miss their real timeouts, and miss its own: the clients, the fake Harvest and the relays all share this process.
func runAlone(t *testing.T) {
	t.Helper()
	skipIfShort(t)
	slots.mu.Lock()
	defer slots.mu.Unlock()
	slots.alone = append(slots.alone, t.Name())
}

func runsAlone(t *testing.T) bool {
	topLevel, _, _ := strings.Cut(t.Name(), "/")
	slots.mu.Lock()
	defer slots.mu.Unlock()
	return slices.Contains(slots.alone, topLevel)
}

// startEarly puts a long test and its subtests at the front of the queue, so that the run does not end with their wait.
func startEarly(t *testing.T) {
	slots.mu.Lock()
	defer slots.mu.Unlock()
	slots.long = append(slots.long, t.Name())
}

// takeSlot waits until the test may run, and holds its slot until it has ended.
func takeSlot(t *testing.T) {
	topLevel, _, _ := strings.Cut(t.Name(), "/")
	granted := make(chan struct{})
	slots.mu.Lock()
	position := len(slots.waiting)
	if slices.Contains(slots.long, topLevel) {
		position = 0
	}
	slots.waiting = slices.Insert(slots.waiting, position, granted)
	slots.mu.Unlock()

	startGranting()
	<-granted
	t.Cleanup(func() {
		slots.mu.Lock()
		defer slots.mu.Unlock()
		slots.taken--
	})
}

var startGranting = sync.OnceFunc(func() { go grantSlots() })

// grantSlots lets the waiting tests start, one at a time.
func grantSlots() {
	// Tests that started during the build would look idle, and then all begin at once.
	testrig.Program("harvest-proxy")
	idleSamples := 0
	for range time.Tick(10 * time.Millisecond) {
		idle, known := coreIsIdle()
		idleSamples++
		if !idle {
			idleSamples = 0
		}
		limit := minSlots
		switch {
		case !known:
			limit = fixedSlots
		case idleSamples >= 3:
			limit = maxSlots
		}
		if grantSlot(limit) {
			idleSamples = 0
		}
	}
}

// grantSlot starts the first test in the queue if fewer than limit are running, and reports whether it did.
func grantSlot(limit int) bool {
	slots.mu.Lock()
	defer slots.mu.Unlock()
	if len(slots.waiting) == 0 || slots.taken >= limit {
		return false
	}
	slots.taken++
	close(slots.waiting[0])
	slots.waiting = slots.waiting[1:]
	return true
}

// coreIsIdle reports whether the machine has a core with nothing to run at this moment. Only Linux tells.
func coreIsIdle() (idle, known bool) {
	text, err := os.ReadFile("/proc/loadavg")
	if err != nil {
		return false, false
	}
	var average float64
	var runnable int
	if _, err := fmt.Sscanf(string(text), "%f %f %f %d/", &average, &average, &average, &runnable); err != nil {
		return false, false
	}
	// The count includes the thread that reads it, so zero comes from a sandbox that does not count.
	return runnable <= runtime.GOMAXPROCS(0), runnable > 0
}
