package runner

import "golang.org/x/sys/unix"

// hideFromChildren keeps a program that is not root from reading the proxy's environment and memory through /proc.
func hideFromChildren() {
	// Only a bad argument can make it fail.
	_ = unix.Prctl(unix.PR_SET_DUMPABLE, 0, 0, 0, 0)
}
