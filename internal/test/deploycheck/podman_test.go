package deploycheck

import (
	"context"
	"encoding/json"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"k8s.io/apimachinery/pkg/runtime"

	"harvest-proxy/internal/test/testrig"
)

// A podman runs pods that have no network, from storage of its own.
type podman struct {
	store
	dir string
}

// containersConf asks for nothing that a sandbox may lack: systemd, shared memory, or the right to raise a limit.
const containersConf = `[containers]
default_ulimits = ["nofile=4096:4096", "nproc=4096:4096"]
log_driver = "k8s-file"
[engine]
cgroup_manager = "cgroupfs"
events_logger = "none"
lock_type = "file"
`

func newPodman(t *testing.T) podman {
	for _, program := range []string{"podman", "runc", "catatonit"} {
		testrig.Need(t, program)
	}
	if os.Geteuid() != 0 {
		if os.Getenv("CI") == "true" {
			t.Fatal("a pod needs root, and under CI=true no test may skip for that")
		}
		t.Skip("this test needs root")
	}
	// Podman refuses a path as long as t.TempDir's.
	dir := testrig.Must(os.MkdirTemp("", "pod"))
	p := podman{newStore(t, dir), dir}
	writeFile(dir, "containers.conf", containersConf)
	t.Cleanup(func() {
		p.run("", "pod", "rm", "--all", "--force", "--time=0")
		if err := os.RemoveAll(dir); err != nil {
			t.Error(err)
		}
	})
	return p
}

// run returns the output of a command that must succeed. It works during a test's cleanup too.
func (p podman) run(stdin string, args ...string) string {
	p.t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Minute)
	defer cancel()
	private := []string{"--runtime=runc", "--tmpdir=" + p.dir + "/tmp", "--network-config-dir=" + p.dir + "/networks"}
	cmd := exec.CommandContext(ctx, "podman", slices.Concat(p.command[1:], private, args)...)
	cmd.Env, cmd.Stdin, cmd.WaitDelay = append(os.Environ(), "CONTAINERS_CONF="+p.dir+"/containers.conf"), strings.NewReader(stdin), time.Second
	out, err := cmd.CombinedOutput()
	if err != nil {
		p.t.Fatalf("podman %v: %v\n%s", args, err, out)
	}
	return strings.TrimSpace(string(out))
}

func (p podman) play(objects ...runtime.Object) {
	p.t.Helper()
	var documents []string
	for _, object := range objects {
		documents = append(documents, string(testrig.Must(json.Marshal(object))))
	}
	p.run("", "kube", "play", "--network=none", writeFile(p.dir, "pod.yaml", strings.Join(documents, "\n---\n")))
}

// awaitLog returns the first line of a running container's log that holds text.
func (p podman) awaitLog(container, text string) (found string) {
	p.t.Helper()
	testrig.Eventually(p.t, container+" says "+text, func() bool {
		state := p.run("", "container", "inspect", "--format={{.State.Status}}", container)
		log := p.run("", "logs", container)
		for found = range strings.Lines(log) {
			if strings.Contains(found, text) {
				return true
			}
		}
		if state != "running" {
			p.t.Fatalf("%s is %s, and has not said %q:\n%s", container, state, text, log)
		}
		return false
	})
	return found
}
