package deploycheck

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

const (
	chart        = root + "/deploy/helm"
	exampleChart = root + "/deploy/helm-example"
)

var helm = tool{
	name: "helm",
	install: func(t *testing.T) namespace {
		return slices.Concat(
			template(t, chart, "--set=publicURL=https://harvest-connect.example,monitoring.podMonitor=true,monitoring.rules=true"),
			template(t, withDependency(t, exampleChart)))
	},
	addSidecar: func(t *testing.T, workloads string, httpsProxy bool) namespace {
		dir, file := workloadsChart(t, workloads)
		return template(t, dir, file, fmt.Sprint("--set=arguments.httpsProxy=", httpsProxy))
	},
}

// tryHelm runs a Helm that knows of no repository, plugin or cluster. If it fails, the error holds what it said.
func tryHelm(t *testing.T, args ...string) (string, error) {
	t.Helper()
	var complaints strings.Builder
	cmd := exec.CommandContext(t.Context(), testrig.Need(t, "helm"), args...)
	cmd.Env, cmd.Stderr = []string{"HOME=" + t.TempDir()}, &complaints
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("helm %v: %w\n%s%s", args, err, out, &complaints)
	}
	return strings.TrimSpace(string(out)), nil
}

func runHelm(t *testing.T, args ...string) string {
	t.Helper()
	out, err := tryHelm(t, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func template(t *testing.T, dir string, flags ...string) namespace {
	t.Helper()
	return decode(t, runHelm(t, append([]string{"template", "release", dir}, flags...)...))
}

// withDependency returns a copy of a chart that depends on ours, with that dependency fetched.
func withDependency(t *testing.T, source string) string {
	return withDependencyOn(t, chart, source)
}

// withDependencyOn is withDependency for another version of our chart.
func withDependencyOn(t *testing.T, ours, source string) string {
	dir := t.TempDir()
	for name, from := range map[string]string{"helm": ours, "dependent": source} {
		testrig.Must(0, os.CopyFS(filepath.Join(dir, name), os.DirFS(from)))
	}
	runHelm(t, "dependency", "update", dir+"/dependent")
	return dir + "/dependent"
}

// workloadsChart returns a chart that adds the sidecar to any workloads, and the flag that gives it these.
func workloadsChart(t *testing.T, workloads string) (dir, flag string) {
	return withDependency(t, "testdata/workloads"), "--set-file=workloads=" + writeFile(t.TempDir(), "workloads.yaml", workloads)
}

// wantRefusals renders a chart with each of the keys as its further values, and expects an error that holds the key's text.
func wantRefusals(t *testing.T, dir, flag string, refusals map[string]string) {
	t.Helper()
	for values, text := range refusals {
		_, err := tryHelm(t, "template", "release", dir, flag, "--set="+values)
		// The error's first line is the command, which holds the values.
		if _, said, _ := strings.Cut(fmt.Sprint(err), "\n"); !strings.Contains(said, text) {
			t.Errorf("%s should be refused with %q, but gave: %v", values, text, err)
		}
	}
}

// valuesFlag returns the flag that gives Helm a file with these values.
func valuesFlag(t *testing.T, values string) string {
	return "--values=" + writeFile(t.TempDir(), "values.yaml", values)
}

// releasedChart returns the folder of a released chart, which has none of the values that were added since.
func releasedChart(t *testing.T) string {
	return testrig.Checkout(t, "ba6613e") + "/deploy/helm"
}
