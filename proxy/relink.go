package proxy

import (
	"strings"

	"harvest-proxy/internal/harvest"
)

// relink turns a link to Harvest's API into one that starts with the caller's
// base URL. Any other link only loses a parameter that holds the token.
//
// What the caller said in its URL, the link says again. What it said in headers
// it will send again, as it would its credentials to Harvest.
func (c *call) relink(link string) string {
	rest, _, _ := strings.Cut(link, "#")
	address, query, _ := strings.Cut(rest, "?")
	path, isHarvest := c.cutOrigin(address)

	var hasAccount bool
	kept := filterQuery(query, func(name, value string) bool {
		hasAccount = hasAccount || name == accountParam
		return name != tokenParam || !isHarvest && c.token.Masked(value) == value
	})
	if !isHarvest && kept == query {
		return link
	}
	fragment := link[len(rest):]
	if !isHarvest {
		return address + markFor(kept) + kept + fragment
	}
	if c.userInQuery {
		kept = addParam(kept, tokenParam, placeholder+c.user)
	}
	if c.accountInQuery && !hasAccount {
		kept = addParam(kept, accountParam, c.account)
	}
	root, below := c.dialect.CutPrefix(path)
	if spelling, _ := c.dialect.CutPrefix(c.path); root != "" && spelling != "" {
		root = spelling
	}
	return "http://" + c.in.Host + c.prefix + root + below + markFor(kept) + kept + fragment
}

// markFor returns the "?" that goes before query, if any.
func markFor(query string) string {
	if query == "" {
		return ""
	}
	return "?"
}

// cutOrigin returns the path of an address on Harvest's API host. Harvest's own
// name counts too, since a gateway in front of it leaves links as they are.
func (c *call) cutOrigin(address string) (path string, ok bool) {
	scheme, rest, _ := strings.Cut(address, "://")
	if !strings.EqualFold(scheme, "https") && !strings.EqualFold(scheme, "http") {
		return "", false
	}
	host, _, _ := strings.Cut(rest, "/")
	for _, known := range []string{c.Upstream.Host, strings.TrimPrefix(harvest.APIOrigin, "https://")} {
		if strings.EqualFold(strings.TrimSuffix(host, ":443"), strings.TrimSuffix(known, ":443")) {
			return rest[len(host):], true
		}
	}
	return "", false
}
