package text

import (
	"slices"
	"strings"
	"unicode"

	"github.com/agnivade/levenshtein"
)

// Normalize returns name's letters and digits, in lower case.
func Normalize(name string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return unicode.ToLower(r)
		}
		return -1
	}, name)
}

// Nearest returns the one of names that given is closest to, or "" if none is close. Case and
// punctuation do not count. A name may be off by one letter in five, and by two at most.
func Nearest(given string, names []string) string {
	const maxDistance = 2
	given = Normalize(given)
	nearest := ""
	least := maxDistance + 1
	for _, name := range names {
		normalized := Normalize(name)
		distance := levenshtein.ComputeDistance(given, normalized)
		if distance > 1 && isAnagram(given, normalized) {
			// Letters or words that have changed places count as one typo.
			distance = 1
		}
		allowed := max(1, len(normalized)/5)
		if distance <= allowed && distance < least {
			nearest = name
			least = distance
		}
	}
	return nearest
}

func isAnagram(a, b string) bool { return slices.Equal(sortedRunes(a), sortedRunes(b)) }

func sortedRunes(s string) []rune {
	runes := []rune(s)
	slices.Sort(runes)
	return runes
}
