//go:build !linux

package runner

// hideFromChildren does nothing on this system.
func hideFromChildren() {}
