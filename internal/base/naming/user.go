package naming

import (
	"strings"
	"unicode"

	"harvest-proxy/internal/base/problem"
)

// punctuation is the signs that e-mail addresses and generated ids use. It leaves out braces, which would
// break a Redis hash tag, and "%", with which a name that was escaped twice could pass for another.
const punctuation = "._@+:|=-'!#$&*/?^`~"

// UserRule describes a valid name, for messages.
const UserRule = "up to 254 bytes of letters, digits and the signs " + punctuation +
	", with a letter or digit among them and no dot first"

// ErrInvalidUser is the error for a name that breaks UserRule.
var ErrInvalidUser = problem.New(problem.InvalidUser, "That is not a user name. Use "+UserRule+".")

// ValidUser reports whether name follows UserRule. Such a name is safe in a Redis hash tag
// and a log line. In a URL or a page it must be escaped like any text.
func ValidUser(name string) bool {
	var hasLetterOrDigit bool
	for _, c := range name {
		if unicode.IsLetter(c) || unicode.IsDigit(c) {
			hasLetterOrDigit = true
		} else if !strings.ContainsRune(punctuation, c) && !unicode.IsMark(c) {
			return false
		}
	}
	return hasLetterOrDigit && len(name) <= 254 && name[0] != '.'
}
