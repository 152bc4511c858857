package links

import (
	"net/url"
	"strings"
)

// FilterQuery returns the pairs of a raw query that keep accepts, byte for byte
// and in order. keep gets the name unescaped and the value as written.
// url.Values would sort the pairs, escape them anew and drop the odd ones.
func FilterQuery(query string, keep func(name, value string) bool) string {
	if query == "" {
		return ""
	}
	kept := make([]string, 0, 8)
	dropped := false
	for pair := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(pair, "=")
		if keep(Unescape(name), value) {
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

// AddParam appends a parameter to a raw query. It escapes the value, and not the name.
func AddParam(query, name, value string) string {
	if query != "" {
		query += "&"
	}
	return query + name + "=" + url.QueryEscape(value)
}

// Unescape decodes percent escapes. It leaves "+" alone, since a name may hold
// a plus sign and never holds a space. Text with a bad escape comes back as it is.
func Unescape(text string) string {
	if !strings.Contains(text, "%") {
		return text
	}
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}
