//go:build unix

package runner

import (
	"os"
	"os/signal"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

// Shells report a program that a signal has killed as exitSignaled plus the signal's number.
const exitSignaled = 128

var forwardedSignals = []os.Signal{
	syscall.SIGINT, syscall.SIGQUIT, syscall.SIGTERM, syscall.SIGHUP,
	syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGALRM, syscall.SIGWINCH,
}

// forwardSignal sends sig to the program, unless the terminal has already done so.
func forwardSignal(sig os.Signal, program *os.Process) {
	// A terminal sends Ctrl-C to both processes, and many programs take a second one as an order to stop at once.
	fromKeyboard := sig == syscall.SIGINT || sig == syscall.SIGQUIT
	if fromKeyboard && inForeground() {
		return
	}
	// This fails only if the program has just ended.
	_ = program.Signal(sig)
}

// inForeground reports whether this process is in the foreground process group of its terminal.
func inForeground() bool {
	for _, fd := range []int{unix.Stdin, unix.Stdout, unix.Stderr} {
		foregroundGroup, err := unix.IoctlGetInt(fd, unix.TIOCGPGRP)
		if err == nil {
			ownGroup, _ := unix.Getpgid(0)
			return foregroundGroup == ownGroup
		}
	}
	return false
}

// reraiseInterrupt ends this process with SIGINT, if code says that Ctrl-C has ended the program.
// A shell script that runs this process stops only if it dies of the signal, and not if it exits with that code.
// It calls beforeExit first.
func reraiseInterrupt(code int, beforeExit func()) {
	if code != exitSignaled+int(syscall.SIGINT) || !inForeground() {
		return
	}
	beforeExit()
	signal.Reset(syscall.SIGINT)
	_ = syscall.Kill(os.Getpid(), syscall.SIGINT)
	// The signal may take a moment to arrive.
	time.Sleep(time.Second)
}

// exitCode returns the code that a shell would report for the program.
func exitCode(state *os.ProcessState) int {
	if status, ok := state.Sys().(syscall.WaitStatus); ok && status.Signaled() {
		return exitSignaled + int(status.Signal())
	}
	return state.ExitCode()
}
