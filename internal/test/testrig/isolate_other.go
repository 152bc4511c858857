//go:build !linux

package testrig

import "testing"

// Isolated skips a test that names real hosts.
func Isolated(t testing.TB, _ ...string) bool {
	t.Skip("this test needs a network namespace, which only Linux has")
	return false
}
