// Package links rewrites the links in Harvest's responses, so that they lead back
// through the proxy. It knows JSON and URLs, and nothing of grants.
//
// A Scanner finds the links in a JSON body as it streams past, and Base.Rewrite
// rewrites one link. The package also edits raw queries without reordering them.
package links

import (
	"strings"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/harvest"
)

// A Base describes the URLs by which one client reaches Harvest's API through the proxy.
type Base struct {
	APIVersion *harvest.APIVersion
	// Upstream is the host that the proxy calls.
	Upstream string
	// Host and Prefix start the client's URLs, as in "127.0.0.1:7480" and "/u/alice".
	Host, Prefix string
	// Root is the client's spelling of the API's root, such as "/api/v2", if it has one.
	Root string
	// Token and Account are the values of those parameters in the client's query, if it has them.
	Token, Account string
}

// Rewrite turns a link to Harvest's API into one that starts with the client's
// base URL. Any other link only loses a token parameter that has been masked.
//
// The link repeats the user and the account if the client had them in its URL. If the client
// had them in headers, it will send those again, as it would send its credentials to Harvest.
func (b *Base) Rewrite(link string) string {
	withoutFragment, _, _ := strings.Cut(link, "#")
	fragment := link[len(withoutFragment):]
	address, query, _ := strings.Cut(withoutFragment, "?")
	path, isHarvest := b.cutOrigin(address)
	if !isHarvest {
		filtered := FilterQuery(query, isNotMaskedToken)
		if filtered == query {
			return link
		}
		return address + querySeparator(filtered) + filtered + fragment
	}

	hasAccount := false
	query = FilterQuery(query, func(name, _ string) bool {
		if name == harvest.AccountParam {
			hasAccount = true
		}
		return name != harvest.TokenParam
	})
	if b.Token != "" {
		query = AddParam(query, harvest.TokenParam, b.Token)
	}
	if b.Account != "" && !hasAccount {
		query = AddParam(query, harvest.AccountParam, b.Account)
	}
	root, rest := b.APIVersion.CutPrefix(path)
	if root != "" && b.Root != "" {
		root = b.Root
	}
	return "http://" + b.Host + b.Prefix + root + rest + querySeparator(query) + query + fragment
}

func isNotMaskedToken(name, value string) bool {
	return name != harvest.TokenParam || !secret.WasMasked(value)
}

// querySeparator returns the "?" that goes before a query, or "" if the query is empty.
func querySeparator(query string) string {
	if query == "" {
		return ""
	}
	return "?"
}

// cutOrigin returns the path of an address, if the address is on the upstream host. Harvest's
// own API host counts too, since a gateway in front of Harvest leaves links as they are.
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
