package deploycheck

import (
	"debug/elf"
	"encoding/json"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"testing"

	"harvest-proxy/internal/test/images"
	"harvest-proxy/internal/test/testrig"
)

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
	s := images.NewStore(t)
	for arch, machine := range map[string]elf.Machine{"amd64": elf.EM_X86_64, "arm64": elf.EM_AARCH64} {
		s.BuildProxy(images.Build{Checkout: root, Name: "localhost/" + arch, Arch: arch, Version: "9.8.7", CAFile: images.CARoots})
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
		if err := json.Unmarshal([]byte(s.Buildah("inspect", "--type=image", "localhost/"+arch)), &image); err != nil {
			t.Fatal(err)
		}
		config := image.Docker.Config
		got := fmt.Sprintln(image.Docker.Architecture, config.User, config.Healthcheck.Test, config.Labels["org.opencontainers.image.version"])
		if got != arch+" 65532:65532 [CMD harvest-proxy healthcheck] 9.8.7\n" {
			t.Errorf("the image is %s", got)
		}

		container := s.Buildah("from", "--pull-never", "--platform=linux/"+arch, "localhost/"+arch)
		mount := s.Buildah("mount", container)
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
			tryContainer(t, s, container, config.Entrypoint)
		}
	}
}

// tryContainer runs the container as the image's user, who can write nowhere in it.
func tryContainer(t *testing.T, s images.Store, container string, entrypoint []string) {
	inside := func(environ []string, args ...string) *exec.Cmd {
		command := append(slices.Clone(s.Command), "run", "--isolation=chroot")
		for _, variable := range environ {
			command = append(command, "--env="+variable)
		}
		command = slices.Concat(command, []string{container, "--"}, entrypoint, args)
		return exec.Command(command[0], command[1:]...)
	}
	if version := string(testrig.Must(inside(nil, "version").Output())); version != "harvest-proxy 9.8.7\n" {
		t.Errorf("it says %q", version)
	}
	mainJob(t, inside)
}
