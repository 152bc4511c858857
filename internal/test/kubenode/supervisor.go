//go:build linux

package kubenode

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// supervise runs init until standard input is closed, a signal comes or init fails. It then removes the node's
// cgroups and dir.
func supervise(dir string) (err error) {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT, syscall.SIGHUP)
	defer stop()
	go func() {
		// A failed read ends the node too.
		_, _ = io.Copy(io.Discard, os.Stdin)
		stop()
	}()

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
	return runNode(ctx, dir)
}

// runNode starts init in new namespaces, and kills it when ctx ends.
func runNode(ctx context.Context, dir string) error {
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
	// The kill fails only if init has ended already.
	context.AfterFunc(ctx, func() { _ = cmd.Process.Kill() })

	waitErr := cmd.Wait()
	reason := strings.TrimSpace(complaints.String())
	switch {
	case ctx.Err() != nil:
		return pidErr
	case cmd.ProcessState.ExitCode() == exitRefused:
		return refused(errors.New(reason))
	default:
		return fmt.Errorf("init: %w: %s", waitErr, reason)
	}
}
