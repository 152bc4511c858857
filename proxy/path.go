package proxy

import (
	"slices"
	"strconv"
	"strings"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/query"
)

// segments is the strictest reading of a path, for what must match to be allowed.
// Only the two spellings of the API's root, and a letter and its escape, are alike.
func segments(dialect *harvest.Dialect, path string) []string {
	if root, below := dialect.CutPrefix(path); root != "" {
		path = dialect.PathPrefixes[0] + below
	}
	parts := strings.Split(strings.TrimSuffix(path, "/"), "/")
	for i, part := range parts {
		parts[i] = query.Unescape(part)
	}
	return parts
}

// firstAbove returns the index of the first of paths, which are segments, that r is at or below, or else -1.
func firstAbove(dialect *harvest.Dialect, paths [][]string, r *request) int {
	// Servers differ on what ".." climbs out of, once slashes are doubled or escaped.
	if r.words.hasDotSegment() {
		return -1
	}
	asked := segments(dialect, r.path)
	return slices.IndexFunc(paths, func(path []string) bool { return len(path) <= len(asked) && slices.Equal(path, asked[:len(path)]) })
}

// words is the loosest reading of a path, for what must not match: each piece
// that any server might take for a segment, in lower case.
type words []string

func wordsOf(path string) words {
	return strings.FieldsFunc(strings.ToLower(unescapeFully(path)), func(r rune) bool {
		return r <= ' ' || r == '/' || r == '\\' || r == ';' || r == '?' || r == '#'
	})
}

// hasAll reports whether each name is among the words, with or without a suffix
// such as ".json". With no names it is false.
func (w words) hasAll(names ...string) bool {
	for _, name := range names {
		if !slices.ContainsFunc(w, func(word string) bool { return stem(word) == name }) {
			return false
		}
	}
	return len(names) > 0
}

// areAction reports whether a GET of the path may change something.
func (w words) areAction() bool {
	return w.hasAll(harvest.TimerAction...) || slices.ContainsFunc(w, func(word string) bool { return harvest.IsAction(stem(word)) })
}

func stem(word string) string {
	stem, _, _ := strings.Cut(word, ".")
	return stem
}

func (w words) hasDotSegment() bool {
	return slices.ContainsFunc(w, func(word string) bool { return strings.Trim(word, ".") == "" })
}

// unescapeFully also decodes the escapes that decoding brings out, and steps over bad ones.
func unescapeFully(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	out := make([]byte, 0, len(text))
	for i := range len(text) {
		for out = append(out, text[i]); len(out) >= 3 && out[len(out)-3] == '%'; {
			char, err := strconv.ParseUint(string(out[len(out)-2:]), 16, 8)
			if err != nil {
				break
			}
			out = append(out[:len(out)-3], byte(char))
		}
	}
	return string(out)
}
