package runner

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/tunnel"
)

// childEnviron returns environ without the proxy's settings, and with the way to the proxy at address.
func childEnviron(environ []string, s *settings.Settings, address string, t trust) (child []string, err error) {
	vars := env.ToMap(environ)
	for _, setting := range settings.All() {
		delete(vars, setting.Name)
		delete(vars, setting.Name+"_FILE")
	}
	for name := range s.Doubts {
		// A setting that is misspelled can still hold a secret.
		delete(vars, name)
	}
	if vars["HARVEST_BASE_URL"] = address; len(s.Dialect.PathPrefixes) > 0 {
		vars["HARVEST_BASE_URL"] += s.Dialect.PathPrefixes[0]
	}
	// Ruby's Net::HTTP goes by http_proxy, for HTTPS too.
	for _, name := range []string{"HTTPS_PROXY", "https_proxy", "http_proxy"} {
		vars[name] = address
	}
	vars["NO_PROXY"] = bypassList(vars["NO_PROXY"] + "," + vars["no_proxy"])
	vars["no_proxy"], vars["NODE_USE_ENV_PROXY"] = vars["NO_PROXY"], "1"
	if err := t.extend(vars); err != nil {
		return nil, err
	}
	for name, value := range vars {
		child = append(child, name+"="+value)
	}
	return child, nil
}

// bypassList returns a NO_PROXY that leaves out whatever would take Harvest's names past the proxy.
func bypassList(given string) string {
	kept := []string{"127.0.0.1"}
	for entry := range strings.FieldsFuncSeq(given, func(r rune) bool { return r == ',' || r == ' ' }) {
		host, _, _ := strings.Cut(strings.ToLower(strings.Trim(entry, "*.")), ":")
		covers := func(name string) bool { return strings.HasSuffix(name, host) }
		isHarvest := !strings.HasPrefix(entry, ":") && (covers(harvest.Domain) || covers(harvest.IdentityHost) || harvest.OwnHost(host) != "")
		if !isHarvest && !slices.Contains(kept, entry) {
			kept = append(kept, entry)
		}
	}
	return strings.Join(kept, ",")
}

// trust writes the files through which a program trusts the CA. The CA's key is never written.
type trust struct {
	ca  *tunnel.Authority
	dir string
}

// extend points each variable at a file that has what it trusted before, and the CA.
func (t trust) extend(vars map[string]string) error {
	for name, roots := range map[string][]byte{
		// Go, Ruby, and Python's own ssl module.
		"SSL_CERT_FILE": tunnel.PublicRoots(vars["SSL_CERT_FILE"]),
		// With this set, curl no longer looks at SSL_CERT_DIR.
		"CURL_CA_BUNDLE":      append(tunnel.PublicRoots(vars["CURL_CA_BUNDLE"], vars["SSL_CERT_FILE"]), tunnel.ReadRoots(vars["SSL_CERT_DIR"])...),
		"REQUESTS_CA_BUNDLE":  tunnel.PublicRoots(vars["REQUESTS_CA_BUNDLE"], vars["CURL_CA_BUNDLE"], vars["SSL_CERT_FILE"]),
		"NODE_EXTRA_CA_CERTS": tunnel.ReadRoots(vars["NODE_EXTRA_CA_CERTS"]),
	} {
		vars[name] = filepath.Join(t.dir, strings.ToLower(name)+".pem")
		if err := os.WriteFile(vars[name], t.ca.Bundle(roots), 0o600); err != nil {
			return err
		}
	}
	return nil
}
