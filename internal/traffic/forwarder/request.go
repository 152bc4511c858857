package forwarder

import (
	"cmp"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/traffic/gateway"
	"harvest-proxy/internal/traffic/inbound"
	"harvest-proxy/internal/traffic/tunnel"
)

// newRequest returns what the gateway is to get, apart from the body and the token. target is nil for a call to the base URL.
func (h *Handler) newRequest(in *http.Request, target *tunnel.Target) (*http.Request, error) {
	users := usersInHeaders(in, target)
	// A name from a proxy URL can hold bytes that a header would lose, or could not carry.
	if slices.ContainsFunc(users, func(user string) bool { return !naming.ValidUser(user) }) {
		return nil, naming.ErrInvalidUser
	}

	header := make(http.Header, len(in.Header)+6)
	copyEndToEnd(header, in.Header)
	// These come last, so that the client can neither set them nor have its Connection header remove them.
	// net/http does not send a header that has no values, and then adds no User-Agent of its own.
	header["User-Agent"] = in.Header["User-Agent"]
	header[inbound.UserHeader] = users
	header[gateway.HostHeader] = valueIfSet(in.Host)
	header[gateway.DefaultUserHeader] = valueIfSet(h.DefaultUser)
	header[gateway.TunnelHeader] = valueIfSet(tunnelName(target))

	return &http.Request{
		Method: in.Method,
		URL:    address(h.Client.URL, in.URL),
		// Without a version, net/http would not wait for the gateway's "100 Continue".
		ProtoMajor:       1,
		ProtoMinor:       1,
		Header:           header,
		ContentLength:    in.ContentLength,
		TransferEncoding: in.TransferEncoding,
	}, nil
}

// usersInHeaders returns the names in X-Harvest-User, and those in the places that the gateway does not see.
func usersInHeaders(in *http.Request, target *tunnel.Target) []string {
	users := slices.Clone(in.Header[inbound.UserHeader])
	for _, value := range in.Header["Authorization"] {
		if user, ok := inbound.PlaceholderUser(value); ok {
			users = append(users, user)
		}
	}
	if target != nil && target.User != "" {
		users = append(users, target.User)
	}
	return users
}

func tunnelName(target *tunnel.Target) string {
	switch {
	case target == nil:
		return ""
	case target.Identity:
		return gateway.TunnelToIdentity
	}
	return gateway.TunnelToAPI
}

func valueIfSet(value string) []string {
	if value == "" {
		return nil
	}
	return []string{value}
}

// copyEndToEnd copies every header that concerns more than one connection.
func copyEndToEnd(to, from http.Header) {
	connection := from["Connection"]
	for name, values := range from {
		if !inbound.HopByHop(name, connection) {
			to[name] = values
		}
	}
}

// address returns the URL at origin that has the path and the query of asked, byte for byte.
func address(origin, asked *url.URL) *url.URL {
	// net/http sends only Opaque as it is, and takes one that starts with two slashes to have a host.
	opaque := cmp.Or(asked.RawPath, asked.EscapedPath())
	if strings.HasPrefix(opaque, "//") {
		opaque = "//" + origin.Host + opaque
	}
	return &url.URL{
		Scheme:     origin.Scheme,
		Host:       origin.Host,
		Opaque:     opaque,
		RawQuery:   asked.RawQuery,
		ForceQuery: asked.ForceQuery,
	}
}
