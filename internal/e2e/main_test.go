package e2e

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"testing"

	// The tests run these packages as programs. Importing them makes a change
	// to them void the cached test results.
	_ "harvest-proxy/internal/cli"
	_ "harvest-proxy/internal/sandbox"
)

var binDir string

func program(name string) string { return filepath.Join(binDir, name) }

func TestMain(m *testing.M) {
	// The tests mostly wait, so more of them than there are cores can run at once.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	if err := buildAndRun(m); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func buildAndRun(m *testing.M) (err error) {
	if binDir, err = os.MkdirTemp("", "harvest-proxy-e2e"); err != nil {
		return err
	}
	defer func() { _ = os.RemoveAll(binDir) }()
	args := []string{"build", "-o", binDir}
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		args = append(args, "-race")
	}
	if out, err := exec.Command("go", append(args, "harvest-proxy/cmd/...")...).CombinedOutput(); err != nil {
		return fmt.Errorf("building the programs: %w\n%s", err, out)
	}
	m.Run()
	return nil
}
