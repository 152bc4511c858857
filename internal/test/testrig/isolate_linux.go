package testrig

import (
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// Isolated is for a top-level test that names real hosts. It runs the test again in a network namespace
// that has only loopback, and reports whether this is that run. If it is not, the test must return.
func Isolated(t *testing.T) bool {
	t.Helper()
	if os.Getenv(isolatedWith) != "" {
		raiseLoopback(t)
		return true
	}
	t.Parallel()
	var out Buffer
	cmd := exec.CommandContext(t.Context(), Must(os.Executable()), "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=8m")
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), isolatedWith+"="+built()), &out, &out
	cmd.SysProcAttr = &syscall.SysProcAttr{Cloneflags: unix.CLONE_NEWNET}
	if os.Geteuid() != 0 {
		cmd.SysProcAttr.Cloneflags |= unix.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getegid(), Size: 1}}
	}
	if err := cmd.Start(); err != nil {
		t.Skipf("this test needs a network namespace: %v", err)
	}
	if err := cmd.Wait(); err != nil {
		t.Errorf("%v:\n%s", err, &out)
	} else if strings.Contains(out.String(), "--- SKIP") {
		t.Skip(&out)
	}
	return false
}

func raiseLoopback(t *testing.T) {
	socket := Must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0))
	defer func() { _ = unix.Close(socket) }()
	loopback := Must(unix.NewIfreq("lo"))
	loopback.SetUint16(unix.IFF_UP)
	if err := unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback); err != nil {
		t.Skipf("this test needs loopback in its network namespace: %v", err)
	}
}
