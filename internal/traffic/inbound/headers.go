// Package inbound has what the proxy and the forwarding sidecar both read in a client's request: the signs of a
// browser, the headers that name a user, and those that are not passed on.
package inbound

import "strings"

// UserHeader names the user of a request.
const UserHeader = "X-Harvest-User"

// PlaceholderPrefix starts a placeholder: a made-up token that only names a user. It is for clients that insist on a token.
const PlaceholderPrefix = "user:"

// PlaceholderUser returns the user that the value of an Authorization header names, if it holds a placeholder.
func PlaceholderUser(authorization string) (user string, ok bool) {
	scheme, token, _ := strings.Cut(authorization, " ")
	if !strings.EqualFold(scheme, "Bearer") {
		return "", false
	}
	return strings.CutPrefix(strings.TrimSpace(token), PlaceholderPrefix)
}

// HopByHop reports whether a header concerns one connection only (RFC 9110, 7.6.1).
// connection holds the values of the message's Connection header.
func HopByHop(name string, connection []string) bool {
	switch name {
	case "Connection", "Proxy-Connection", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade",
		"Proxy-Authorization", "Proxy-Authenticate":
		return true
	}
	for _, list := range connection {
		for listed := range strings.SplitSeq(list, ",") {
			if strings.EqualFold(strings.TrimSpace(listed), name) {
				return true
			}
		}
	}
	return false
}

// Truncate bounds text from outside, for a log line or a message.
func Truncate(text string) string { return text[:min(len(text), 200)] }
