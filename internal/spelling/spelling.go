// Package spelling finds the name that a slip of the hand was meant to be.
package spelling

import (
	"slices"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
)

// Bare returns name's letters and digits, in lower case.
func Bare(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// Nearest returns the one of names that given is closest to, or "" if none is close. Case and
// punctuation do not count. A name may be off by one letter in five, and by two at most.
func Nearest(given string, names []string) (nearest string) {
	given, least := Bare(given), 3
	for _, name := range names {
		bare := Bare(name)
		distance := levenshtein.ComputeDistance(given, bare)
		if distance > 1 && slices.Equal(slices.Sorted(slices.Values([]rune(given))), slices.Sorted(slices.Values([]rune(bare)))) {
			// Letters or words have changed places.
			distance = 1
		}
		if distance <= max(1, len(bare)/5) && distance < least {
			nearest, least = name, distance
		}
	}
	return nearest
}
