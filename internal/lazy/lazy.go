// Package lazy puts off compiling the patterns that most pods never use. Compiled
// at the start, they would cost each pod some hundreds of kilobytes for good.
package lazy

import (
	"regexp"
	"sync"
)

// A Pattern returns its regular expression, and compiles it the first time.
type Pattern func() *regexp.Regexp

// Compile is regexp.MustCompile, at the first use.
func Compile(source string) Pattern {
	return sync.OnceValue(func() *regexp.Regexp { return regexp.MustCompile(source) })
}
