package testrig

import (
	"bytes"
	"os"
	"os/exec"
	"testing"
)

// Releases are the commits whose programs, records and exported API every later one must work with.
var Releases = []string{"e171ce7"}

// Checkout returns a folder with the files of a commit. Without the project's
// history the test is skipped, or fails under CI=true.
func Checkout(t testing.TB, commit string) (dir string) {
	t.Helper()
	git, dir := Need(t, "git"), t.TempDir()
	top, err := exec.Command(git, "rev-parse", "--show-toplevel").Output()
	var archive []byte
	if err == nil {
		archive, err = exec.Command(git, "-C", string(bytes.TrimSpace(top)), "archive", commit).Output()
	}
	if err != nil && os.Getenv("CI") != "true" {
		t.Skipf("this test needs a clone that has the commit %s", commit)
	}
	if err != nil {
		t.Fatalf("reading the commit %s: %v", commit, err)
	}
	unpack := exec.Command(Need(t, "tar"), "-x", "-C", dir)
	unpack.Stdin = bytes.NewReader(archive)
	if out, err := unpack.CombinedOutput(); err != nil {
		t.Fatalf("unpacking %s: %v\n%s", commit, err, out)
	}
	return dir
}
