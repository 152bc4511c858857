//go:build linux

package kubenode

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// supervise runs init until standard input is closed or init fails. It then removes the node's cgroups and dir.
func supervise(dir string) (err error) {
	defer func() { err = errors.Join(err, os.RemoveAll(dir)) }()
	parents, err := ownCgroups()
	if err != nil {
		return refused(err)
	}
	groups, err := parents.makeChildren(filepath.Base(dir))
	defer func() { err = errors.Join(err, parents.join(), groups.remove()) }()
	if err != nil {
		return refused(err)
	}
	// A new cgroup namespace has its root where the process that makes it is.
	err = groups.join()
	if err != nil {
		return refused(err)
	}
	return runNode(dir)
}

// runNode starts init in new namespaces, and waits for it to end.
func runNode(dir string) error {
	var complaints strings.Builder
	cmd := selfAs(initName, dir)
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	cmd.Stderr = &complaints
	cmd.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags: unix.CLONE_NEWNET | unix.CLONE_NEWNS | unix.CLONE_NEWPID | unix.CLONE_NEWCGROUP |
			unix.CLONE_NEWUTS | unix.CLONE_NEWIPC,
		Pdeathsig: syscall.SIGKILL,
	}
	err := cmd.Start()
	if err != nil {
		return refused(fmt.Errorf("making namespaces: %w", err))
	}
	pidErr := os.WriteFile(filepath.Join(dir, pidFile), []byte(strconv.Itoa(cmd.Process.Pid)), 0o600)
	go func() {
		// A failed read ends the node too, and the kill fails only if it has ended already.
		_, _ = io.Copy(io.Discard, os.Stdin)
		_ = cmd.Process.Kill()
	}()

	waitErr := cmd.Wait()
	reason := strings.TrimSpace(complaints.String())
	switch cmd.ProcessState.ExitCode() {
	case -1: // It was killed.
		return pidErr
	case exitRefused:
		return refused(errors.New(reason))
	default:
		return fmt.Errorf("init: %w: %s", waitErr, reason)
	}
}
