package settings

import (
	"crypto/x509"
	"net/url"
	"slices"
	"strconv"
	"strings"

	"harvest-proxy/internal/base/secret"
)

var (
	forwarderFiles = []string{"PROXY_GATEWAY_TOKEN_FILE", "PROXY_GATEWAY_CA_FILE"}

	// forwarderObeys lists the settings that apply with PROXY_GATEWAY_URL.
	forwarderObeys = []string{
		"PROXY_GATEWAY_URL", "PROXY_GATEWAY_TOKEN_FILE", "PROXY_GATEWAY_CA_FILE",
		"PROXY_LISTEN", "PROXY_OPS_LISTEN", "PROXY_CA_DIR", "PROXY_ALLOW_REMOTE", "PROXY_ALLOWED_HOSTS", "PROXY_DEFAULT_USER",
		"PROXY_UPSTREAM_TIMEOUT", "PROXY_DRAIN_DELAY", "PROXY_SHUTDOWN_TIMEOUT", "LOG_LEVEL", "LOG_FORMAT",
	}
	// forwarderRefuses lists those that stop its start, since the pod would be allowed more than they say. The other
	// protective settings guard grants, which a forwarding sidecar never has. All that is in neither list is ignored.
	forwarderRefuses = []string{
		"PROXY_ALLOWED_USERS", "PROXY_ALLOWED_PATHS", "PROXY_READ_ONLY", "PROXY_GATEWAY_LISTEN", "PROXY_GATEWAY_RULES_FILE",
	}
)

const ignoredByForwarder = "is ignored, since PROXY_GATEWAY_URL leaves that to the gateway"

// GatewayAccess is what a forwarding sidecar needs to call its gateway. A changed file can replace Token and Roots.
type GatewayAccess struct {
	// URL is the gateway's scheme and host.
	URL   *url.URL
	Token secret.Value
	// Roots is nil without PROXY_GATEWAY_CA_FILE.
	Roots *x509.CertPool
}

// Forwards reports whether the process is a forwarding sidecar.
func (s *Settings) Forwards() bool { return s.vars.forwards() }

// GatewayAccess returns the zero value unless the process is a forwarding sidecar.
func (s *Settings) GatewayAccess() GatewayAccess { return s.gatewayAccess }

func (vs variables) forwards() bool { return !vs["PROXY_GATEWAY_URL"].Empty() }

// ignores reports whether the named setting has no effect, because the process is a forwarding sidecar.
func (vs variables) ignores(name string) bool {
	return vs.forwards() && !slices.Contains(forwarderObeys, name) && !slices.Contains(forwarderRefuses, name)
}

// removeIgnored removes the settings that have no effect, so that no fault in them stops the start. It returns their names.
func (vs variables) removeIgnored() (removed []string) {
	for _, name := range knownNames() {
		if vs.ignores(name) && !vs[name].Empty() {
			delete(vs, name)
			removed = append(removed, name)
		}
	}
	return removed
}

// readForwarder checks the settings of a forwarding sidecar, and fills in s.gatewayAccess.
func (s *Settings) readForwarder(bad InvalidError) {
	if !s.Forwards() {
		for _, name := range forwarderFiles {
			bad.require(s.vars[name].Empty(), name, "works only with PROXY_GATEWAY_URL")
		}
		return
	}

	origin, valid := parseGatewayURL(s.GatewayURL)
	bad.require(valid, "PROXY_GATEWAY_URL", "must be http:// or https://, a host and perhaps a port, with no path")
	s.gatewayAccess.URL = origin

	token := trim(s.files["PROXY_GATEWAY_TOKEN_FILE"].Reveal())
	unprintable := func(r rune) bool { return r <= ' ' || r > '~' }
	bad.require(s.GatewayTokenFile != "", "PROXY_GATEWAY_TOKEN_FILE", "must be set when PROXY_GATEWAY_URL is")
	bad.require(token != "", "PROXY_GATEWAY_TOKEN_FILE", "names an empty file")
	bad.require(!strings.ContainsFunc(token, unprintable), "PROXY_GATEWAY_TOKEN_FILE", "must name a file that holds only a token")
	s.gatewayAccess.Token = secret.New(token)

	if s.GatewayCAFile != "" {
		bad.require(!valid || origin.Scheme == "https", "PROXY_GATEWAY_CA_FILE",
			"needs a PROXY_GATEWAY_URL that starts with https://")
		s.gatewayAccess.Roots = x509.NewCertPool()
		added := s.gatewayAccess.Roots.AppendCertsFromPEM(s.files.pem("PROXY_GATEWAY_CA_FILE"))
		bad.require(added, "PROXY_GATEWAY_CA_FILE", "must name a file of PEM certificates")
	}
}

// refuseLimits notes each limit that a forwarding sidecar would not apply. It comes before the other checks,
// whose advice on such a setting would be in vain.
func (s *Settings) refuseLimits(bad InvalidError) {
	if !s.Forwards() {
		return
	}
	for _, name := range forwarderRefuses {
		on, err := strconv.ParseBool(trim(s.vars.get(name)))
		turnedOff := name == "PROXY_READ_ONLY" && err == nil && !on
		bad.require(s.vars[name].Empty() || turnedOff, name,
			"cannot be set with PROXY_GATEWAY_URL, since this sidecar only forwards; put any limit in the gateway's rules")
	}
}

func parseGatewayURL(text string) (origin *url.URL, valid bool) {
	u, err := url.Parse(strings.TrimSuffix(text, "/"))
	if err != nil || !isHTTPURL(text) {
		return nil, false
	}
	_, portErr := strconv.ParseUint(u.Port(), 10, 16)
	validPort := u.Port() == "" || portErr == nil
	return u, validPort && *u == url.URL{Scheme: u.Scheme, Host: u.Host}
}
