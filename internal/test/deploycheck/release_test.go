package deploycheck

import (
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

// installed runs the program at path, away from the checkout.
func installed(path string) func([]string, ...string) *exec.Cmd {
	return func(environ []string, args ...string) *exec.Cmd {
		cmd := exec.Command(path, args...)
		cmd.Dir, cmd.Env = filepath.Dir(path), environ
		return cmd
	}
}

func TestMainJobRunsFromAnUnpackedArchive(t *testing.T) {
	dist := t.TempDir()
	run(t, root, []string{"DIST=" + dist}, "bash", "deploy/release.sh", "9.8.7", runtime.GOOS+"/"+runtime.GOARCH, "windows/amd64")
	dist = filepath.Join(dist, "9.8.7")
	if checked := run(t, dist, nil, "sha256sum", "--check", "SHA256SUMS"); strings.Count(checked, ": OK") != 2 {
		t.Errorf("the checksums cover:\n%s", checked)
	}
	if files := run(t, dist, nil, "unzip", "-Z1", "harvest-proxy_9.8.7_windows_amd64.zip"); !strings.Contains(files, "/harvest-proxy.exe\n") {
		t.Errorf("the archive for Windows holds:\n%s", files)
	}
	name := "harvest-proxy_9.8.7_" + runtime.GOOS + "_" + runtime.GOARCH
	run(t, dist, nil, "tar", "-xzf", name+".tar.gz")
	program := filepath.Join(dist, name, "harvest-proxy")
	if version := run(t, dist, nil, program, "version"); version != "harvest-proxy 9.8.7" {
		t.Errorf("it says %q", version)
	}
	mainJob(t, installed(program))
}

func TestMainJobRunsAfterCloneAndInstall(t *testing.T) {
	clone, bin := t.TempDir(), t.TempDir()
	run(t, clone, nil, "git", "clone", "file://"+testrig.Must(filepath.Abs(root)), ".")
	run(t, clone, []string{"GOBIN=" + bin}, "go", "install", "-trimpath", "./cmd/...")
	mainJob(t, installed(filepath.Join(bin, "harvest-proxy")))
}
