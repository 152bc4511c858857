package proxy

import (
	"net/http"
	"net/url"
	"strings"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/traffic/inbound"
	"harvest-proxy/internal/traffic/links"
)

// outbound builds the URL and the headers that Harvest is to get, apart from the credentials.
type outbound struct {
	api          *harvest.APIVersion
	upstream     *url.URL
	identity     *url.URL
	userAgent    string
	tokenInQuery bool
}

func newOutbound(cfg Config, api *harvest.APIVersion) *outbound {
	return &outbound{
		api:          api,
		upstream:     cfg.Upstream,
		identity:     cfg.Identity,
		userAgent:    cfg.UserAgent,
		tokenInQuery: cfg.TokenInQuery,
	}
}

func (o *outbound) address(req *request) *url.URL {
	origin := o.upstream
	if req.identity {
		origin = o.identity
	}
	return &url.URL{
		Scheme: origin.Scheme,
		Host:   origin.Host,
		// net/http sends only Opaque byte for byte. It would escape the other two again.
		Opaque:     req.path,
		Path:       links.Unescape(req.path),
		RawPath:    req.path,
		RawQuery:   req.query,
		ForceQuery: req.forceQuery,
	}
}

func (o *outbound) header(req *request) http.Header {
	h := http.Header{}
	connection := req.header["Connection"]
	for name, values := range req.header {
		if o.forwards(name) && !inbound.HopByHop(name, connection) {
			h[name] = values
		}
	}
	// The proxy adds its own headers last, so that the client's Connection header cannot remove them.
	h["User-Agent"] = []string{o.userAgent}
	if o.api.NeedsFormat {
		setFormat(h, req.path)
	}
	// The proxy asks for gzip, and decompresses it for a client that does not accept it. But a part of
	// a compressed body cannot be decompressed, and the length that a HEAD gives would be the wrong one.
	encoding := "gzip"
	if !req.acceptsGzip && (h["Range"] != nil || req.method == http.MethodHead) {
		encoding = "identity"
	}
	h["Accept-Encoding"] = []string{encoding}
	return h
}

// forwards reports whether a header from the client is passed on to Harvest.
func (o *outbound) forwards(name string) bool {
	switch name {
	case "Authorization", "Cookie", "Cookie2", inbound.UserHeader, callerHeader, "Expect":
		return false
	case harvest.AccountHeader:
		return !o.api.NeedsAccount()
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

// setFormat fills in a missing Accept or Content-Type. It chooses JSON, unless the client has shown that it means XML.
func setFormat(h http.Header, path string) {
	accept := h.Get("Accept")
	stated := accept + mediaType(h)
	statesOnlyXML := strings.Contains(stated, "xml") && !strings.Contains(stated, "json")
	format := "application/json"
	if statesOnlyXML || strings.HasSuffix(path, ".xml") {
		format = "application/xml"
	}
	if accept == "" || accept == "*/*" {
		h.Set("Accept", format)
	}
	if h.Get("Content-Type") == "" {
		h.Set("Content-Type", format)
	}
}

// mediaType returns the Content-Type in lower case, without its parameters.
func mediaType(h http.Header) string {
	name, _, _ := strings.Cut(h.Get("Content-Type"), ";")
	return strings.ToLower(strings.TrimSpace(name))
}
