//go:build !linux

package testrig

import "testing"

// Isolated skips a test that names real hosts.
func Isolated(t *testing.T) bool {
	t.Skip("this test needs a network namespace, which only Linux has")
	return false
}
