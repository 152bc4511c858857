package console

import (
	"net/http"
	"net/url"
	"strconv"
	"strings"

	"harvest-proxy/tokenstore"
)

// A view is a place in the list of grants: a search, a state and a page. It is passed on in the query of
// each action, so that the person comes back to the same place.
type view struct {
	search string
	state  tokenstore.State
	// page counts from zero. In a URL it counts from one.
	page int
}

func viewOf(r *http.Request) view {
	query := r.URL.Query()
	// What is not a number gives 0, and so the first page. One that is too large gives the largest.
	pageNumber, _ := strconv.ParseUint(query.Get("page"), 10, 31)
	return view{
		search: strings.TrimSpace(query.Get("q")),
		state:  tokenstore.State(query.Get("state")),
		page:   max(0, int(pageNumber)-1),
	}
}

// url returns the address of path, below Root, with v as its query.
func (v view) url(path string) string {
	return consoleURL(path, v.query())
}

// urlWith is url with one more parameter, unless its value is empty.
func (v view) urlWith(path, name, value string) string {
	query := v.query()
	if value != "" {
		query.Set(name, value)
	}
	return consoleURL(path, query)
}

// query returns the parameters that viewOf reads, without those that have their default.
func (v view) query() url.Values {
	query := url.Values{}
	if v.search != "" {
		query.Set("q", v.search)
	}
	if v.state != anyState {
		query.Set("state", string(v.state))
	}
	if v.page > 0 {
		query.Set("page", strconv.Itoa(v.page+1))
	}
	return query
}

func consoleURL(path string, query url.Values) string {
	address := url.URL{Path: Root + path, RawQuery: query.Encode()}
	return address.String()
}
