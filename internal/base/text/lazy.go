package text

import (
	"regexp"
	"sync"
)

// A LazyRegexp returns its regular expression, and compiles it the first time.
type LazyRegexp func() *regexp.Regexp

// CompileLazily is regexp.MustCompile, put off until the first use so that a process
// does not pay at start-up for patterns that it never needs.
func CompileLazily(source string) LazyRegexp {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(source) })
}
