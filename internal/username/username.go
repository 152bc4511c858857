// Package username says what a user may be called.
package username

import (
	"strings"

	"harvest-proxy/internal/problem"
)

// Rule describes a valid name, for messages.
const Rule = "1 to 254 characters of A-Z a-z 0-9 . _ @ + : | = -, starting with a letter or digit"

// ErrInvalid is the error for a name that breaks Rule.
var ErrInvalid = problem.New(problem.InvalidUser, "That is not a user name. Use "+Rule+".")

// Valid reports whether name follows Rule. Such a name is safe in a Redis hash
// tag, a path segment and a log line.
func Valid(name string) bool {
	for i := range len(name) {
		c := name[i]
		alphanumeric := '0' <= c && c <= '9' || 'a' <= c && c <= 'z' || 'A' <= c && c <= 'Z'
		if !alphanumeric && (i == 0 || strings.IndexByte("._@+:|=-", c) < 0) {
			return false
		}
	}
	return 1 <= len(name) && len(name) <= 254
}
