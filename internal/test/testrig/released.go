package testrig

import (
	"bytes"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

// Releases are the commits whose programs, records and exported API every later one must work with.
var Releases = []string{"e171ce7", "ba6613e"}

// Checkout returns a folder with the files of a commit, which is named by its hash. Without the project's history the
// test is skipped, or fails under CI=true.
//
// The folder is shared and outlasts the test, so nothing may be written to it. That is because Go's build cache
// recognises a package only at the same path.
func Checkout(t testing.TB, commit string) (dir string) {
	t.Helper()
	parent := checkoutsDir(t)
	dir = filepath.Join(parent, commit)
	if _, err := os.Stat(dir); err == nil {
		return dir
	}
	archive := gitArchive(t, commit)

	// The files are moved into place at once, so that no other test sees only some of them.
	staging := Must(os.MkdirTemp(parent, "staging"))
	defer func() { _ = os.RemoveAll(staging) }()
	extract := exec.Command(Need(t, "tar"), "-x", "-C", staging)
	extract.Stdin = bytes.NewReader(archive)
	if out, err := extract.CombinedOutput(); err != nil {
		t.Fatalf("extracting %s: %v\n%s", commit, err, out)
	}
	renameErr := os.Rename(staging, dir)
	// The rename fails harmlessly if another test was quicker.
	if _, err := os.Stat(dir); err != nil {
		t.Fatal(renameErr)
	}
	return dir
}

// checkoutsDir returns a folder in the user's cache, or a temporary one if there is no cache to write to.
func checkoutsDir(t testing.TB) string {
	cache, err := os.UserCacheDir()
	if err != nil {
		return t.TempDir()
	}
	dir := filepath.Join(cache, "harvest-proxy", "releases")
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return t.TempDir()
	}
	return dir
}

// gitArchive returns a commit's files as a tar archive.
func gitArchive(t testing.TB, commit string) []byte {
	t.Helper()
	git := Need(t, "git")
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
	return archive
}
