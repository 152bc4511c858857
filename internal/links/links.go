// Package links rewrites the links in Harvest's answers, so that they lead back
// through the proxy. It knows JSON and URLs, and nothing of grants.
package links

import (
	"strings"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/query"
	"harvest-proxy/internal/secret"
)

// A Base is how one caller reaches Harvest's API.
type Base struct {
	Dialect *harvest.Dialect
	// Upstream is the host that the proxy calls.
	Upstream string
	// Host and Prefix start the caller's URLs, and Root is its spelling of the API's root, if any.
	Host, Prefix, Root string
	// Token and Account are what the caller has put in those parameters, if anything.
	Token, Account string
}

// Rewrite turns a link to Harvest's API into one that starts with the caller's
// base URL. Any other link only loses a token parameter that has been masked.
//
// What the caller said in its URL, the link says again. What it said in headers
// it will send again, as it would its credentials to Harvest.
func (b *Base) Rewrite(link string) string {
	rest, _, _ := strings.Cut(link, "#")
	address, params, _ := strings.Cut(rest, "?")
	path, isHarvest := b.cutOrigin(address)

	var hasAccount bool
	kept := query.Filter(params, func(name, value string) bool {
		hasAccount = hasAccount || name == harvest.AccountParam
		return name != harvest.TokenParam || !isHarvest && !secret.WasMasked(value)
	})
	if !isHarvest && kept == params {
		return link
	}
	fragment := link[len(rest):]
	if !isHarvest {
		return address + markFor(kept) + kept + fragment
	}
	if b.Token != "" {
		kept = query.Add(kept, harvest.TokenParam, b.Token)
	}
	if b.Account != "" && !hasAccount {
		kept = query.Add(kept, harvest.AccountParam, b.Account)
	}
	root, below := b.Dialect.CutPrefix(path)
	if root != "" && b.Root != "" {
		root = b.Root
	}
	return "http://" + b.Host + b.Prefix + root + below + markFor(kept) + kept + fragment
}

// markFor returns the "?" that goes before params, if any.
func markFor(params string) string {
	if params == "" {
		return ""
	}
	return "?"
}

// cutOrigin returns the path of an address on Harvest's API host. Harvest's own
// name counts too, since a gateway in front of it leaves links as they are.
func (b *Base) cutOrigin(address string) (path string, ok bool) {
	scheme, rest, _ := strings.Cut(address, "://")
	if !strings.EqualFold(scheme, "https") && !strings.EqualFold(scheme, "http") {
		return "", false
	}
	host, _, _ := strings.Cut(rest, "/")
	for _, known := range []string{b.Upstream, strings.TrimPrefix(harvest.APIOrigin, "https://")} {
		if strings.EqualFold(strings.TrimSuffix(host, ":443"), strings.TrimSuffix(known, ":443")) {
			return rest[len(host):], true
		}
	}
	return "", false
}
