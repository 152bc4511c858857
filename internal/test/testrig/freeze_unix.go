//go:build unix

package testrig

import "syscall"

// Freeze stops the process with its connections open, as a hung machine would.
func (p *Process) Freeze() { p.Signal(syscall.SIGSTOP) }

// Thaw undoes Freeze.
func (p *Process) Thaw() { p.Signal(syscall.SIGCONT) }
