package console

import (
	"net/http"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"harvest-proxy/tokenstore"
)

// A view is a place in the list of grants. It travels through each action, so that the person comes back to it.
type view struct {
	search string
	state  tokenstore.State
	// page counts from zero.
	page int
}

func viewOf(r *http.Request) view {
	query := r.URL.Query()
	number, _ := strconv.ParseUint(query.Get("page"), 10, 31)
	return view{search: strings.TrimSpace(query.Get("q")), state: tokenstore.State(query.Get("state")), page: max(0, int(number)-1)}
}

// address returns the console's path with v, and with more names and values, as its query.
func (v view) address(path string, more ...string) string {
	query := url.Values{}
	if v.page > 0 {
		query.Set("page", strconv.Itoa(v.page+1))
	}
	for pair := range slices.Chunk(append(more, "q", v.search, "state", string(v.state)), 2) {
		if pair[1] != "" {
			query.Set(pair[0], pair[1])
		}
	}
	return (&url.URL{Path: Root + path, RawQuery: query.Encode()}).String()
}
