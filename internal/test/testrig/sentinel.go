package testrig

import "testing"

// Sentinel starts one sentinel with the given lines of configuration.
func Sentinel(t testing.TB, config ...string) *Redis {
	t.Helper()
	return startRedis(t, config, "--sentinel")
}
