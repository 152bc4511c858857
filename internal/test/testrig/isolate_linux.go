package testrig

import (
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"
)

// Isolated is for a test or a benchmark that names real hosts. It runs it again, with the given flags, in a network
// namespace that has only loopback, and reports whether this is that run. If it is not, the caller must return.
func Isolated(t testing.TB, flags ...string) bool {
	t.Helper()
	if InNamespace() {
		raiseLoopback(t)
		return true
	}
	only := "^" + strings.ReplaceAll(t.Name(), "/", "$/^") + "$"
	var out Buffer
	output, flags := io.Writer(&out), append(flags, "-test.run="+only, "-test.v", "-test.timeout=8m")
	if _, benchmark := t.(*testing.B); benchmark {
		output, flags = io.MultiWriter(&out, os.Stdout), append(flags, "-test.bench="+only)
	}
	cmd := exec.CommandContext(t.Context(), Must(os.Executable()), flags...)
	cmd.Env, cmd.Stdout, cmd.Stderr = append(os.Environ(), isolatedWith+"="+built()), output, output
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

func raiseLoopback(t testing.TB) {
	socket := Must(unix.Socket(unix.AF_INET, unix.SOCK_DGRAM, 0))
	defer func() { _ = unix.Close(socket) }()
	loopback := Must(unix.NewIfreq("lo"))
	loopback.SetUint16(unix.IFF_UP)
	if err := unix.IoctlIfreq(socket, unix.SIOCSIFFLAGS, loopback); err != nil {
		t.Skipf("this test needs loopback in its network namespace: %v", err)
	}
}
