package app

import (
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
)

// avoidLoop unsets a proxy variable that names the proxy's own port, as one does that is set for a whole pod.
// It must come before the first call, when net/http reads them once for all.
func (a *App) avoidLoop() {
	_, ownPort, _ := net.SplitHostPort(string(a.Settings.Listen))
	for _, name := range []string{"HTTPS_PROXY", "https_proxy", "HTTP_PROXY", "http_proxy"} {
		// The scheme is optional.
		value := os.Getenv(name)
		if !strings.Contains(value, "://") {
			value = "http://" + value
		}
		if egress, err := url.Parse(value); err == nil && egress.Port() == ownPort && a.isOwnHost(egress.Hostname()) && os.Unsetenv(name) == nil {
			a.Log.Warn(name + " names this proxy itself, so its own calls ignore that variable")
		}
	}
}

func (a *App) isOwnHost(host string) bool {
	hostname, _ := os.Hostname()
	if slices.ContainsFunc(append([]string{"localhost", hostname}, a.Settings.AllowedHosts...), func(own string) bool { return strings.EqualFold(own, host) }) {
		return true
	}
	ip := net.ParseIP(host)
	addresses, _ := net.InterfaceAddrs()
	return ip.IsLoopback() || ip.IsUnspecified() || slices.ContainsFunc(addresses, func(address net.Addr) bool {
		own, ok := address.(*net.IPNet)
		return ok && own.IP.Equal(ip)
	})
}
