package e2e

import (
	"flag"
	"runtime/debug"
	"slices"
	"testing"
	"time"

	// The tests run these packages as programs. Importing them makes a change
	// to them void the cached test results.
	_ "harvest-proxy/internal/app/cli"
	_ "harvest-proxy/internal/app/sandbox"
	"harvest-proxy/internal/test/testrig"
)

// withoutSymbols makes a program quicker to link. Its stack traces stay as they are.
const withoutSymbols = "-ldflags=-s -w"

func TestMain(m *testing.M) {
	// takeSlot limits the parallel tests instead, so the time that is reported for a test includes its wait for a slot.
	if err := flag.Set("test.parallel", "1000"); err != nil {
		panic(err)
	}
	// Little is live, so by default the collector would take much of the time.
	debug.SetGCPercent(400)
	buildFlag := withoutSymbols
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		buildFlag = "-race"
	}
	testrig.RunWithPrograms(m, buildFlag)
}

// parallel is t.Parallel for a test that builds or runs programs, unless it has called runAlone.
// It skips the test under -short.
func parallel(t *testing.T) {
	t.Helper()
	skipIfShort(t)
	if !runsAlone(t) {
		t.Parallel()
	}
}

func skipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("this test builds or runs programs")
	}
}

// poll is testrig.Eventually for a state that lasts and is costly to look at. It looks less often as time passes.
func poll(t *testing.T, what string, holds func() bool) {
	t.Helper()
	began := time.Now()
	testrig.Eventually(t, what, func() bool {
		if holds() {
			return true
		}
		time.Sleep(min(time.Since(began)/4, 250*time.Millisecond))
		return false
	})
}
