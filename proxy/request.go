package proxy

import (
	"context"
	"net/http"
	"net/url"
	"strconv"
	"strings"
)

// newRequest returns the call as Harvest is to get it, less its body.
func (c *call) newRequest(ctx context.Context) *http.Request {
	address := &url.URL{
		Scheme: c.Upstream.Scheme, Host: c.Upstream.Host,
		Path: unescape(c.path), RawPath: c.path,
		RawQuery: c.query, ForceQuery: c.in.URL.ForceQuery,
	}
	// Only Opaque is sent byte for byte, but there "//" would start a host.
	if !strings.HasPrefix(c.path, "//") {
		address.Opaque = c.path
	}

	h, connection := http.Header{}, c.in.Header["Connection"]
	for name, values := range c.in.Header {
		if c.forwards(name) && !hopByHop(name, connection) {
			h[name] = values
		}
	}
	// Only now does the proxy add its own, so that the caller's Connection cannot remove them.
	h.Set("User-Agent", c.UserAgent)
	if c.dialect.NeedsFormat {
		stateFormat(h, c.path)
	}
	limitEncoding(h)

	out := (&http.Request{Method: c.in.Method, URL: address, Header: h}).WithContext(ctx)
	c.addCredentials(out)
	return out
}

// forwards reports whether a header of the caller's is any of Harvest's business.
func (c *call) forwards(name string) bool {
	switch name {
	case "Authorization", "Cookie", "Cookie2", userHeader, "Expect":
		return false
	case accountHeader:
		return !c.dialect.NeedsAccount()
	case "Range":
		// Harvest may echo the URL, and a token asked for in slices could not be masked.
		return !c.TokenInQuery
	case "Forwarded", "X-Host", "X-Original-Host", "X-Original-Url", "X-Original-Uri", "X-Rewrite-Url":
		// Some servers go by these instead of the request line.
		return false
	}
	// Ruby's servers read "_" as "-", which would get a header past every check here.
	return !strings.HasPrefix(name, "X-Forwarded-") && !strings.Contains(name, "_")
}

// hopByHop reports whether a header concerns one connection only (RFC 9110, 7.6.1).
func hopByHop(name string, connection []string) bool {
	switch name {
	case "Connection", "Proxy-Connection", "Keep-Alive", "Te", "Trailer", "Transfer-Encoding", "Upgrade", "Proxy-Authorization", "Proxy-Authenticate":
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

// stateFormat fills in Accept and Content-Type: JSON, unless the caller has shown that it means XML.
func stateFormat(h http.Header, path string) {
	accept, contentType := h.Get("Accept"), h.Get("Content-Type")
	format := "application/json"
	stated := accept + mediaType(h)
	if strings.HasSuffix(path, ".xml") || strings.Contains(stated, "xml") && !strings.Contains(stated, "json") {
		format = "application/xml"
	}
	if accept == "" || accept == "*/*" {
		h.Set("Accept", format)
	}
	if contentType == "" {
		h.Set("Content-Type", format)
	}
}

func mediaType(h http.Header) string {
	name, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(name))
}

// limitEncoding offers Harvest gzip at most: the answer must be readable here.
func limitEncoding(h http.Header) {
	offers, ok := h["Accept-Encoding"]
	if !ok {
		return
	}
	h.Set("Accept-Encoding", "identity")
	for offer := range strings.SplitSeq(strings.ToLower(strings.Join(offers, ",")), ",") {
		coding, weight, weighted := strings.Cut(strings.ReplaceAll(offer, " ", ""), ";q=")
		if q, _ := strconv.ParseFloat(weight, 64); coding == "gzip" && (!weighted || q > 0) {
			h.Set("Accept-Encoding", "gzip")
		}
	}
}
