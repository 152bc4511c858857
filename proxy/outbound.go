package proxy

import (
	"net/http"
	"net/url"
	"strings"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/query"
)

var offerGzip, offerIdentity = []string{"gzip"}, []string{"identity"}

// An outbound writes requests as Harvest is to get them, less their credentials and bodies.
type outbound struct {
	dialect            *harvest.Dialect
	upstream, identity *url.URL
	userAgent          []string
	tokenInQuery       bool
}

func newOutbound(cfg Config, dialect *harvest.Dialect) outbound {
	return outbound{dialect, cfg.Upstream, cfg.Identity, []string{cfg.UserAgent}, cfg.TokenInQuery}
}

func (o *outbound) address(r *request) *url.URL {
	origin := o.upstream
	if r.identity {
		origin = o.identity
	}
	// Only Opaque is sent byte for byte.
	return &url.URL{
		Scheme: origin.Scheme, Host: origin.Host, Opaque: r.path, Path: query.Unescape(r.path), RawPath: r.path,
		RawQuery: r.query, ForceQuery: r.forceQuery,
	}
}

func (o *outbound) header(r *request) http.Header {
	h, connection := http.Header{}, r.header["Connection"]
	for name, values := range r.header {
		if o.forwards(name) && !hopByHop(name, connection) {
			h[name] = values
		}
	}
	// Only now does the proxy add its own, so that the caller's Connection cannot remove them.
	h["User-Agent"] = o.userAgent
	if o.dialect.NeedsFormat {
		stateFormat(h, r.path)
	}
	// gzip is the one encoding that can be read here. A part of a packed body cannot
	// be unpacked, and the length that a HEAD gives would be the wrong one.
	if h["Accept-Encoding"] = offerGzip; !r.acceptsGzip && (h["Range"] != nil || r.method == http.MethodHead) {
		h["Accept-Encoding"] = offerIdentity
	}
	return h
}

// forwards reports whether a header of the caller's is any of Harvest's business.
func (o *outbound) forwards(name string) bool {
	switch name {
	case "Authorization", "Cookie", "Cookie2", userHeader, callerHeader, "Expect":
		return false
	case harvest.AccountHeader:
		return !o.dialect.NeedsAccount()
	case "Range":
		// Harvest may echo the URL, and a token asked for in slices could not be masked.
		return !o.tokenInQuery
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
