// Package query edits a URL's raw query, and leaves every other byte of it as it was.
package query

import (
	"net/url"
	"strings"
)

// Filter returns the pairs of a raw query that keep accepts, byte for byte
// and in order. keep gets the name unescaped and the value as written.
// url.Values would sort the pairs, escape them anew and drop the odd ones.
func Filter(query string, keep func(name, value string) bool) string {
	if query == "" {
		return ""
	}
	kept, dropped := make([]string, 0, 8), false
	for pair := range strings.SplitSeq(query, "&") {
		if name, value, _ := strings.Cut(pair, "="); keep(Unescape(name), value) {
			kept = append(kept, pair)
		} else {
			dropped = true
		}
	}
	if !dropped {
		return query
	}
	return strings.Join(kept, "&")
}

// Add appends a parameter.
func Add(query, name, value string) string {
	if query != "" {
		query += "&"
	}
	return query + name + "=" + url.QueryEscape(value)
}

// Unescape leaves "+" alone, since names hold it and never a space. Text with a
// bad escape comes back as it is.
func Unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}
