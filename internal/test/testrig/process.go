package testrig

import (
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// Output runs a command that must succeed, and returns its standard output without surrounding space.
func Output(t testing.TB, cmd *exec.Cmd) string {
	t.Helper()
	var complaints strings.Builder
	cmd.Stderr = &complaints
	out, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v: %v\n%s%s", cmd.Args, err, out, &complaints)
	}
	return strings.TrimSpace(string(out))
}

// A Process is a program that a test has started.
type Process struct {
	// Output is its standard output and standard error together.
	Output Buffer

	t      testing.TB
	cmd    *exec.Cmd
	exited chan struct{}
}

// Start starts cmd, and kills it at the test's end.
func Start(t testing.TB, cmd *exec.Cmd) *Process {
	t.Helper()
	p := &Process{t: t, cmd: cmd, exited: make(chan struct{})}
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = &p.Output, &p.Output, time.Second
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	go func() {
		defer close(p.exited)
		// The exit code is read from ProcessState.
		_ = cmd.Wait()
	}()
	t.Cleanup(p.Kill)
	return p
}

// PID returns the process id.
func (p *Process) PID() int { return p.cmd.Process.Pid }

// Signal sends sig to a process that must still be running.
func (p *Process) Signal(sig os.Signal) {
	p.t.Helper()
	if err := p.cmd.Process.Signal(sig); err != nil {
		p.t.Fatalf("signalling %s: %v\n%s", p.cmd.Path, err, &p.Output)
	}
}

// Kill ends the process without warning.
func (p *Process) Kill() {
	// It fails only if the process has ended already.
	_ = p.cmd.Process.Kill()
	<-p.exited
}

// Exited reports whether the process has ended.
func (p *Process) Exited() bool {
	select {
	case <-p.exited:
		return true
	default:
		return false
	}
}

// Wait returns the exit code, which is -1 after a fatal signal.
func (p *Process) Wait() int {
	p.t.Helper()
	Eventually(p.t, p.cmd.Path+" exits", p.Exited)
	return p.cmd.ProcessState.ExitCode()
}
