package proxy

import (
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strings"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/query"
)

var (
	errForeignHost = problem.New(problem.Forbidden,
		"The request's Host is not localhost or an IP address. Use one of those, or add the name to PROXY_ALLOWED_HOSTS.")
	errWebPage = problem.New(problem.Forbidden,
		"The request has an Origin or Sec-Fetch-Site header that shows it came from a web page. Call the proxy from a program, without them.")
	errMethod = problem.New(problem.Forbidden,
		"The proxy opens no tunnel here, and passes on no TRACE. Use its address as the base URL, or set PROXY_CA_DIR to use it as HTTPS_PROXY.")
)

// A guard refuses what no service sends, but a browser on the same machine can be made to.
type guard struct{ allowedHosts []string }

func (g guard) check(in *http.Request, direct bool) error {
	// TRACE asks for the request back, token and all.
	if anyMethod(in, func(method string) bool {
		return method == http.MethodConnect || method == http.MethodTrace || method == "TRACK"
	}) {
		return errMethod
	}
	// A page whose own name has been rebound to loopback sends that name.
	if !direct && !g.knows(in.Host) {
		return errForeignHost
	}
	// Node's fetch sends Sec-Fetch-Mode, so that one says nothing.
	foreign := func(site string) bool { return site != "none" && site != "same-origin" }
	if len(in.Header["Origin"]) > 0 || slices.ContainsFunc(in.Header["Sec-Fetch-Site"], foreign) {
		return errWebPage
	}
	return nil
}

func (g guard) knows(address string) bool {
	host := (&url.URL{Host: address}).Hostname()
	if _, err := netip.ParseAddr(host); err == nil {
		return true
	}
	same := func(name string) bool {
		return strings.EqualFold(strings.TrimSuffix(name, "."), strings.TrimSuffix(host, "."))
	}
	return same("localhost") || slices.ContainsFunc(g.allowedHosts, same)
}

var methodOverrides = []string{"X-Http-Method-Override", "X-Http-Method", "X-Method-Override"}

// anyMethod reports whether test holds for a method that a web framework might
// take the request for: its own, or one in an override. Methods come in upper case.
func anyMethod(in *http.Request, test func(method string) bool) bool {
	check := func(method string) bool { return test(strings.ToUpper(strings.TrimSpace(method))) }
	for _, name := range methodOverrides {
		if slices.ContainsFunc(in.Header[name], check) {
			return true
		}
	}
	for pair := range strings.FieldsFuncSeq(in.URL.RawQuery, func(r rune) bool { return r == '&' || r == ';' }) {
		if name, value, _ := strings.Cut(pair, "="); strings.EqualFold(strings.Trim(query.Unescape(name), "[]+ "), "_method") && check(query.Unescape(value)) {
			return true
		}
	}
	return check(in.Method)
}
