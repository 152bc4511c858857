// Package images builds container images for tests, with Buildah and no registry. It needs root.
package images

import (
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

// CARoots is where an image has the certificates that it trusts.
const CARoots = "/etc/ssl/certs/ca-certificates.crt"

// A Store is Buildah with storage of its own, which lasts as long as a test.
type Store struct {
	t testing.TB
	// Command is the start of each command line that uses the Store.
	Command []string
}

// NewStore returns an empty Store.
func NewStore(t testing.TB) Store {
	dir := t.TempDir()
	buildah := testrig.Need(t, "buildah")
	return Store{t: t, Command: []string{buildah, "--storage-driver=vfs", "--root=" + dir + "/root", "--runroot=" + dir + "/run"}}
}

func (s Store) run(command ...string) string {
	s.t.Helper()
	return testrig.Output(s.t, exec.Command(command[0], command[1:]...))
}

// Buildah returns the output of a Buildah command that must succeed.
func (s Store) Buildah(args ...string) string {
	s.t.Helper()
	return s.run(slices.Concat(s.Command, args)...)
}

// Install copies programs of this machine to a container's /bin, with the libraries that they need.
func (s Store) Install(container string, programs ...string) {
	s.t.Helper()
	files := s.t.TempDir()
	for _, program := range programs {
		path := testrig.Need(s.t, program)
		s.run("install", "-D", path, files+"/bin/"+filepath.Base(path))
		// ldd fails for a static program, which needs nothing.
		libraries, _ := exec.Command("ldd", path).Output()
		for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
			s.run("install", "-D", library, files+library)
		}
	}
	s.Buildah("copy", container, files, "/")
}

// A Build says how to build the proxy's image.
type Build struct {
	// Checkout is the folder that has the Dockerfile.
	Checkout string
	Name     string
	Arch     string
	Version  string
	// CAFile has the certificates that the image is to trust.
	CAFile string
}

// BuildProxy builds the Dockerfile. In place of the golang image it uses this machine's shell, Go and Go caches.
func (s Store) BuildProxy(b Build) {
	s.t.Helper()
	builder := s.Buildah("from", "scratch")
	s.Buildah("copy", "--chmod=644", builder, b.CAFile, CARoots)
	s.Install(builder, "sh")
	// Buildah looks for a base of the target's architecture, whatever FROM says.
	s.Buildah("config", "--arch="+b.Arch, "--env=PATH=/go/bin:/bin", "--env=GOPROXY=off", "--env=GOMODCACHE=/modules",
		"--env=GOCACHE=/cache", "--env=GOTMPDIR=/", builder)
	s.Buildah("commit", "--rm", builder, "localhost/builder")

	s.run("go", "-C", b.Checkout, "mod", "download")
	folders := strings.Split(s.run("go", "env", "GOROOT", "GOMODCACHE", "GOCACHE"), "\n")
	// Only Docker's format keeps HEALTHCHECK.
	s.Buildah("build", "--isolation=chroot", "--pull-never", "--format=docker", "--platform=linux/"+b.Arch, "--tag="+b.Name,
		"--build-arg=BUILDER=localhost/builder", "--build-arg=VERSION="+b.Version,
		"--volume="+folders[0]+":/go:ro", "--volume="+folders[1]+":/modules", "--volume="+folders[2]+":/cache", b.Checkout)
}

// Archive writes an image to a file, under a name, and returns the file's path.
func (s Store) Archive(image, name string) string {
	s.t.Helper()
	path := filepath.Join(s.t.TempDir(), "image.tar")
	s.Buildah("push", image, "docker-archive:"+path+":"+name)
	return path
}
