package app

import (
	"net"
	"net/url"
	"os"
	"slices"
	"strings"

	"harvest-proxy/internal/settings"
)

// isOwnProxyURL reports whether value, from a variable such as HTTPS_PROXY, names the proxy's own port on this machine.
func isOwnProxyURL(value string, s *settings.Settings) bool {
	// The scheme is optional in these variables.
	if !strings.Contains(value, "://") {
		value = "http://" + value
	}
	proxyURL, err := url.Parse(value)
	if err != nil {
		return false
	}
	_, ownPort, _ := net.SplitHostPort(string(s.Listen))
	if proxyURL.Port() != ownPort {
		return false
	}
	host := proxyURL.Hostname()
	return isOwnName(host, s.AllowedHosts) || isOwnIP(net.ParseIP(host))
}

func isOwnName(host string, allowedHosts []string) bool {
	hostname, _ := os.Hostname()
	names := append([]string{"localhost", hostname}, allowedHosts...)
	return slices.ContainsFunc(names, func(name string) bool { return strings.EqualFold(name, host) })
}

func isOwnIP(ip net.IP) bool {
	if ip.IsLoopback() || ip.IsUnspecified() {
		return true
	}
	addresses, _ := net.InterfaceAddrs()
	return slices.ContainsFunc(addresses, func(address net.Addr) bool {
		own, ok := address.(*net.IPNet)
		return ok && own.IP.Equal(ip)
	})
}
