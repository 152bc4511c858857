package runner

import (
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/caarlos0/env/v11"

	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/traffic/tunnel"
)

// childVariables returns the variables of environ without the proxy's settings,
// and with those that lead the program to the proxy at proxyURL.
func childVariables(environ []string, s *settings.Settings, proxyURL string) map[string]string {
	vars := env.ToMap(environ)
	for _, setting := range settings.All() {
		delete(vars, setting.Name)
		delete(vars, setting.Name+"_FILE")
	}
	// A misspelled setting, which gets a warning, can still hold a secret.
	for name := range s.Warnings {
		delete(vars, name)
	}

	vars["HARVEST_BASE_URL"] = proxyURL
	if prefixes := s.APIVersion.PathPrefixes; len(prefixes) > 0 {
		vars["HARVEST_BASE_URL"] += prefixes[0]
	}

	vars["HTTPS_PROXY"] = proxyURL
	vars["https_proxy"] = proxyURL
	// Ruby's Net::HTTP reads http_proxy, for HTTPS too.
	vars["http_proxy"] = proxyURL
	// Node ignores the proxy variables without this one.
	vars["NODE_USE_ENV_PROXY"] = "1"

	noProxy := childNoProxy(vars["NO_PROXY"] + "," + vars["no_proxy"])
	vars["NO_PROXY"] = noProxy
	vars["no_proxy"] = noProxy
	return vars
}

// childNoProxy returns the program's NO_PROXY. It has 127.0.0.1, so that calls to the base URL go straight there,
// and each entry of given, unless that would take a call to Harvest past the proxy.
func childNoProxy(given string) string {
	entries := []string{"127.0.0.1"}
	isSeparator := func(r rune) bool { return r == ',' || r == ' ' }
	for entry := range strings.FieldsFuncSeq(given, isSeparator) {
		if !matchesHarvest(entry) && !slices.Contains(entries, entry) {
			entries = append(entries, entry)
		}
	}
	return strings.Join(entries, ",")
}

// matchesHarvest reports whether any client might take a NO_PROXY entry to cover one of Harvest's hosts.
// Clients differ, so it matches as the loosest do: by any suffix of the name, on any port.
func matchesHarvest(entry string) bool {
	// An IPv6 address such as ::1 would leave an empty suffix below, as "*" does, and so match everything.
	if strings.HasPrefix(entry, ":") {
		return false
	}
	pattern := strings.ToLower(strings.Trim(entry, "*."))
	suffix, _, _ := strings.Cut(pattern, ":")
	covers := func(host string) bool { return strings.HasSuffix(host, suffix) }
	return covers(harvest.Domain) || covers(harvest.IdentityHost) || harvest.OwnHost(suffix) != ""
}

// trustCA makes the program trust ca. For each variable through which clients find their CAs, it writes a file in dir
// with the CAs that those clients trusted before and with ca, and points the variable at it. ca's key is never written.
func trustCA(vars map[string]string, ca *tunnel.Authority, dir string) error {
	sslFile := vars["SSL_CERT_FILE"]
	curlFile := vars["CURL_CA_BUNDLE"]
	trustedBefore := map[string][]byte{
		// Go, Ruby and Python's ssl module read this one.
		"SSL_CERT_FILE": tunnel.PublicRoots(sslFile),
		// Once this one is set, curl no longer looks in SSL_CERT_DIR.
		"CURL_CA_BUNDLE":      slices.Concat(tunnel.PublicRoots(curlFile, sslFile), tunnel.ReadRoots(vars["SSL_CERT_DIR"])),
		"REQUESTS_CA_BUNDLE":  tunnel.PublicRoots(vars["REQUESTS_CA_BUNDLE"], curlFile, sslFile),
		"NODE_EXTRA_CA_CERTS": tunnel.ReadRoots(vars["NODE_EXTRA_CA_CERTS"]),
	}
	for name, roots := range trustedBefore {
		path := filepath.Join(dir, strings.ToLower(name)+".pem")
		if err := os.WriteFile(path, ca.Bundle(roots), 0o600); err != nil {
			return err
		}
		vars[name] = path
	}
	return nil
}

// toEnviron returns vars in the form of os.Environ.
func toEnviron(vars map[string]string) []string {
	var environ []string
	for name, value := range vars {
		environ = append(environ, name+"="+value)
	}
	return environ
}
