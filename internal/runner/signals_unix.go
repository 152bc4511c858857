//go:build unix

package runner

import (
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

var passedOn = []os.Signal{syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGWINCH}

func passOn(sig os.Signal, to *os.Process) {
	// A terminal sends Ctrl-C to both processes, and many programs take a second one as an order to stop at once.
	if (sig == syscall.SIGINT || sig == syscall.SIGQUIT) && inForeground() {
		return
	}
	// It fails only if the program has just ended.
	_ = to.Signal(sig)
}

// inForeground reports whether a person at a terminal has this process before them.
func inForeground() bool {
	for _, stream := range []int{unix.Stdin, unix.Stdout, unix.Stderr} {
		if group, err := unix.IoctlGetInt(stream, unix.TIOCGPGRP); err == nil {
			own, _ := unix.Getpgid(0)
			return group == own
		}
	}
	return false
}

// echoInterrupt ends this process as Ctrl-C has ended its program. Only then does a shell script stop too.
func echoInterrupt(code int) {
	if code == 128+int(syscall.SIGINT) && inForeground() {
		signal.Reset(syscall.SIGINT)
		_ = syscall.Kill(os.Getpid(), syscall.SIGINT)
		// The signal may take a moment.
		time.Sleep(time.Second)
	}
}

func exitCode(state *os.ProcessState) int {
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return 128 + int(status.Signal())
	}
	return state.ExitCode()
}
