//go:build !unix

package testrig

// Freeze skips the test.
func (p *Process) Freeze() { p.t.Skip("this test needs SIGSTOP") }

// Thaw has nothing to undo.
func (p *Process) Thaw() {}
