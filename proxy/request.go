package proxy

import (
	"cmp"
	"context"
	"net/http"

	"harvest-proxy/internal/direct"
)

// A request is what a caller has asked for. Once it has been taken in, nothing changes it.
type request struct {
	ctx          context.Context
	method, host string
	header       http.Header
	// caller is the service that asks.
	caller *knownCaller
	// direct is set if it was addressed to Harvest's own name.
	direct *direct.Address
	target
	body requestBody
	// writes means that it could change something at Harvest, however Harvest reads it.
	writes bool
	// report means that it counts against the limit for reports.
	report      bool
	acceptsGzip bool
	// identity means that it goes to the identity host, and takes no account and no slot.
	identity bool
	// refreshes means that it is a client's refresh of a placeholder, which the proxy answers itself.
	refreshes bool
}

// A target is whom a request is for and what it asks of Harvest. Its paths and
// query keep the caller's own escaping.
type target struct {
	user string
	// prefix is "/u/NAME" or empty, and path is what follows it.
	prefix, path string
	words        words // of path
	// query holds no credential. forceQuery keeps a "?" with nothing after it.
	query      string
	forceQuery bool
	// account is the caller's choice, if any.
	account string
	// What the caller put in the URL, a link must have too.
	userInQuery, accountInQuery bool
}

// accountWith returns the account that r goes to when it is sent with p, or "" if that is not known.
func (r *request) accountWith(p pass) string { return cmp.Or(r.account, p.account) }
