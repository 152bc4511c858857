package deploycheck

import (
	"debug/elf"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime"
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

// A store is buildah with storage of its own.
type store struct {
	t       *testing.T
	command []string
}

func newStore(t *testing.T, dir string) store {
	return store{t, []string{testrig.Need(t, "buildah"), "--storage-driver=vfs", "--root=" + dir + "/root", "--runroot=" + dir + "/run"}}
}

func (s store) buildah(args ...string) string {
	s.t.Helper()
	return run(s.t, root, nil, slices.Concat(s.command, args)...)
}

// install copies programs of this machine to a container's /bin, with the libraries that they need.
func (s store) install(container string, programs ...string) {
	files := s.t.TempDir()
	for _, program := range programs {
		path := testrig.Need(s.t, program)
		run(s.t, root, nil, "install", "-D", path, files+"/bin/"+filepath.Base(path))
		// ldd fails for a static program, which needs nothing.
		libraries, _ := exec.Command("ldd", path).Output()
		for _, library := range regexp.MustCompile(`/\S+`).FindAllString(string(libraries), -1) {
			run(s.t, root, nil, "install", "-D", library, files+library)
		}
	}
	s.buildah("copy", container, files, "/")
}

// newBuilder returns a container that stands in for the golang image: the installed Go, a shell and CA roots.
func (s store) newBuilder() string {
	container := s.buildah("from", "scratch")
	s.buildah("copy", container, run(s.t, root, nil, "go", "env", "GOROOT"), "/usr/local/go")
	s.buildah("copy", container, "/etc/ssl/certs/ca-certificates.crt", "/etc/ssl/certs/")
	s.install(container, "sh")
	s.buildah("config", "--env=PATH=/usr/local/go/bin:/bin", "--env=GOPROXY=off", "--env=GOMODCACHE=/modules", "--env=GOCACHE=/cache", "--env=GOTMPDIR=/", container)
	return container
}

// contents describes the files in a container, and adds up their sizes.
func contents(dir string) (files []string, size int64) {
	_ = fs.WalkDir(os.DirFS(dir), ".", func(path string, entry fs.DirEntry, _ error) error {
		if info := testrig.Must(entry.Info()); !entry.IsDir() && info.Size() > 0 {
			files, size = append(files, fmt.Sprint(path, " ", info.Mode())), size+info.Size()
		}
		return nil
	})
	return files, size
}

func TestImageIsSmallAndDoesTheMainJob(t *testing.T) {
	s := newStore(t, t.TempDir())
	builder := s.newBuilder()
	run(t, root, nil, "go", "mod", "download")
	caches := strings.Fields(run(t, root, nil, "go", "env", "GOMODCACHE", "GOCACHE"))
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		// This buildah looks for a base of the target's platform, whatever FROM says.
		s.buildah("config", "--arch="+arch, builder)
		s.buildah("commit", builder, "localhost/builder")
		// Only Docker's format keeps HEALTHCHECK.
		s.buildah("build", "--isolation=chroot", "--pull-never", "--format=docker", "--platform=linux/"+arch, "--tag=localhost/"+arch,
			"--build-arg=BUILDER=localhost/builder", "--build-arg=VERSION=9.8.7", "--volume="+caches[0]+":/modules", "--volume="+caches[1]+":/cache", ".")
		var image struct {
			Docker struct {
				Architecture string
				Config       struct {
					User        string
					Entrypoint  []string
					Healthcheck struct{ Test []string }
					Labels      map[string]string
				}
			}
		}
		if err := json.Unmarshal([]byte(s.buildah("inspect", "--type=image", "localhost/"+arch)), &image); err != nil {
			t.Fatal(err)
		}
		config := image.Docker.Config
		got := fmt.Sprintln(image.Docker.Architecture, config.User, config.Healthcheck.Test, config.Labels["org.opencontainers.image.version"])
		if got != arch+" 65532:65532 [CMD harvest-proxy healthcheck] 9.8.7\n" {
			t.Errorf("the image is %s", got)
		}

		container := s.buildah("from", "--pull-never", "--platform=linux/"+arch, "localhost/"+arch)
		mount := s.buildah("mount", container)
		files, size := contents(mount)
		t.Logf("%s: %.1f MB unpacked", arch, float64(size)/1e6)
		if size > 25e6 || fmt.Sprint(files) != "[etc/ssl/certs/ca-certificates.crt -rw-r--r-- usr/local/bin/harvest-proxy -rwxr-xr-x]" {
			t.Errorf("%s has %d bytes in %v", arch, size, files)
		}
		binary := testrig.Must(elf.Open(mount + "/usr/local/bin/harvest-proxy"))
		if binary.Machine != machine || binary.Section(".interp") != nil {
			t.Errorf("the binary for %s is for %v, or is not static", arch, binary.Machine)
		}
		_ = binary.Close()
		if arch == runtime.GOARCH {
			s.try(container, config.Entrypoint)
		}
	}
}

// try runs the container as the image's user, who can write nowhere in it.
func (s store) try(container string, entrypoint []string) {
	inside := func(environ []string, args ...string) *exec.Cmd {
		command := append(slices.Clone(s.command), "run", "--isolation=chroot")
		for _, variable := range environ {
			command = append(command, "--env="+variable)
		}
		command = slices.Concat(command, []string{container, "--"}, entrypoint, args)
		return exec.Command(command[0], command[1:]...)
	}
	if version := string(testrig.Must(inside(nil, "version").Output())); version != "harvest-proxy 9.8.7\n" {
		s.t.Errorf("it says %q", version)
	}
	mainJob(s.t, inside)
}
