package e2e

import (
	"flag"
	"runtime/debug"
	"slices"
	"testing"

	// The tests run these packages as programs. Importing them makes a change
	// to them void the cached test results.
	_ "harvest-proxy/internal/cli"
	_ "harvest-proxy/internal/sandbox"
	"harvest-proxy/internal/test/testrig"
)

func TestMain(m *testing.M) {
	// The tests mostly wait, so more of them than there are cores can run at once.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	var flags []string
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		flags = []string{"-race"}
	}
	testrig.RunWithPrograms(m, flags...)
}
