package inbound

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/traffic/links"
)

var (
	errForeignHost = problem.New(problem.Forbidden,
		"The request's Host is not localhost or an IP address. Use one of those, or add the name to PROXY_ALLOWED_HOSTS.")
	errWebPage = problem.New(problem.Forbidden,
		"The request has an Origin or Sec-Fetch-Site header that shows it came from a web page. "+
			"Call the proxy from a program, without them.")
	errMethod = problem.New(problem.Forbidden,
		"The proxy opens no tunnel here, and passes on no TRACE. "+
			"Use its address as the base URL, or set PROXY_CA_DIR to use it as HTTPS_PROXY.")
)

// A BrowserGuard refuses what no service sends, but a browser on the same machine can be made to send.
type BrowserGuard struct {
	// AllowedHosts are the names accepted in Host besides localhost and IP addresses.
	AllowedHosts []string
}

// Check returns why in is refused, or nil. The Host of a tunneled request is Harvest's, and is not checked.
func (g BrowserGuard) Check(in *http.Request, tunneled bool) error {
	if AnyMethod(in, isForbiddenMethod) {
		return errMethod
	}
	// A page whose own name has been rebound to loopback sends that name as the Host.
	if !tunneled && !g.allowsHost(in.Host) {
		return errForeignHost
	}
	// Sec-Fetch-Mode is no sign of a browser, since Node's fetch sends it too.
	crossSite := func(site string) bool { return site != "none" && site != "same-origin" }
	if len(in.Header["Origin"]) > 0 || slices.ContainsFunc(in.Header["Sec-Fetch-Site"], crossSite) {
		return errWebPage
	}
	return nil
}

func (g BrowserGuard) allowsHost(address string) bool {
	host := (&url.URL{Host: address}).Hostname()
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	isHost := func(name string) bool {
		return strings.EqualFold(strings.TrimSuffix(name, "."), strings.TrimSuffix(host, "."))
	}
	return isHost("localhost") || slices.ContainsFunc(g.AllowedHosts, isHost)
}

func isForbiddenMethod(method string) bool {
	// TRACE asks for the request back, token and all.
	return method == http.MethodConnect || method == http.MethodTrace || method == "TRACK"
}

var methodOverrideHeaders = []string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}

// AnyMethod reports whether test holds for any method that a web framework might take the
// request for: its own, or one in an override. test gets each method in upper case.
func AnyMethod(in *http.Request, test func(method string) bool) bool {
	check := func(method string) bool { return test(strings.ToUpper(strings.TrimSpace(method))) }
	for _, name := range methodOverrideHeaders {
		if slices.ContainsFunc(in.Header[name], check) {
			return true
		}
	}
	isSeparator := func(r rune) bool { return r == '&' || r == ';' }
	for pair := range strings.FieldsFuncSeq(in.URL.RawQuery, isSeparator) {
		name, value, _ := strings.Cut(pair, "=")
		isOverride := strings.EqualFold(strings.Trim(links.Unescape(name), "[]+ "), "_method")
		if isOverride && check(links.Unescape(value)) {
			return true
		}
	}
	return check(in.Method)
}
