// Package username says what a user may be called.
package username

import (
	"strings"
	"unicode"

	"harvest-proxy/internal/problem"
)

// punctuation is what e-mail addresses and generated ids hold. Braces would spoil a Redis hash
// tag, and with "%" a name that was escaped twice would pass for another.
const punctuation = "._@+:|=-'!#$&*/?^`~"

// Rule describes a valid name, for messages.
const Rule = "up to 254 bytes of letters, digits and the signs " + punctuation + ", with a letter or digit among them and no dot first"

// ErrInvalid is the error for a name that breaks Rule.
var ErrInvalid = problem.New(problem.InvalidUser, "That is not a user name. Use "+Rule+".")

// Valid reports whether name follows Rule. Such a name is safe in a Redis hash tag
// and a log line. In a URL or a page it must be escaped like any text.
func Valid(name string) bool {
	var readable bool
	for _, c := range name {
		if unicode.IsLetter(c) || unicode.IsDigit(c) {
			readable = true
		} else if !strings.ContainsRune(punctuation, c) && !unicode.IsMark(c) {
			return false
		}
	}
	return readable && len(name) <= 254 && name[0] != '.'
}
