package proxy

import (
	"net/url"
	"strings"
)

// filterQuery returns the pairs of a raw query that keep accepts, byte for byte
// and in order. keep gets the name unescaped and the value as written.
// url.Values would sort the pairs, escape them anew and drop the odd ones.
func filterQuery(query string, keep func(name, value string) bool) string {
	if query == "" {
		return ""
	}
	kept, dropped := make([]string, 0, 8), false
	for pair := range strings.SplitSeq(query, "&") {
		if name, value, _ := strings.Cut(pair, "="); keep(unescape(name), value) {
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

func addParam(query, name, value string) string {
	if query != "" {
		query += "&"
	}
	return query + name + "=" + url.QueryEscape(value)
}
