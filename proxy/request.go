package proxy

import (
	"maps"
	"net/http"
	"net/http/httputil"
	"net/url"
	"strconv"
	"strings"
)

// forwarded reports whether a header of the caller's goes on to Harvest.
func forwarded(name string) bool {
	switch name {
	case "Authorization", "Cookie", "Cookie2", userHeader:
		return false
	case "Connection", "Upgrade", "Http2-Settings", "Expect":
		return false
	case "X-Host", "X-Original-Host", "X-Original-Url", "X-Original-Uri", "X-Rewrite-Url":
		// Some servers go by these instead of the request line.
		return false
	}
	// Ruby's servers read "_" as "-", which would get a header past every check here.
	return !strings.HasPrefix(name, "X-Forwarded-") && !strings.Contains(name, "_")
}

// rewriteRequest addresses the request to Harvest. It runs after ReverseProxy has
// removed what the caller's Connection header lists, so that cannot undo it.
func (c *call) rewriteRequest(r *httputil.ProxyRequest) {
	out := r.Out
	out.Host, out.Trailer = "", nil
	out.URL = &url.URL{
		Scheme: c.Upstream.Scheme, Host: c.Upstream.Host,
		Path: unescape(c.path), RawPath: c.path,
		RawQuery: c.query, ForceQuery: c.in.URL.ForceQuery,
	}
	// Only Opaque is sent byte for byte, but there "//" would start a host.
	if !strings.HasPrefix(c.path, "//") {
		out.URL.Opaque = c.path
	}

	maps.DeleteFunc(out.Header, func(name string, _ []string) bool { return !forwarded(name) })
	out.Header.Set("User-Agent", c.UserAgent)
	if c.dialect.NeedsAccount() {
		delete(out.Header, accountHeader)
	}
	if c.dialect.NeedsFormat {
		stateFormat(out.Header, c.path)
	}
	if c.TokenInQuery {
		// Harvest may echo the URL, and a token asked for in slices could not be masked.
		delete(out.Header, "Range")
	}
	limitEncoding(out.Header)
	hideIdempotencyKeys(out.Header)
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

// hideIdempotencyKeys respells those headers so that net/http does not see them.
// It would take them as leave to send a write again after a broken connection,
// and Harvest makes no such promise.
func hideIdempotencyKeys(h http.Header) {
	for _, name := range []string{"Idempotency-Key", "X-Idempotency-Key"} {
		if values, ok := h[name]; ok {
			delete(h, name)
			h[strings.ToLower(name)] = values
		}
	}
}
