package settings

import (
	"crypto/tls"
	"crypto/x509"
	"slices"

	"harvest-proxy/internal/base/secret"
)

// redisCredentials are what a new connection to Redis needs. A changed file can replace any part of them.
type redisCredentials struct {
	user string
	// passwords has the likeliest first.
	passwords []secret.Value
	// tls is nil for a plain connection.
	tls *tls.Config
}

// readRedisCredentials fills in s.credentials from REDIS_URL, REDIS_PASSWORD and the TLS files.
func (s *Settings) readRedisCredentials(bad InvalidError) {
	target := s.parseRedisURL(bad)
	if target == nil {
		return
	}
	s.credentials = redisCredentials{user: target.user, passwords: s.redisPasswords(target.password), tls: target.tls}
	if target.tls != nil {
		s.addCertificates(target.tls, bad)
		return
	}
	for _, name := range tlsFiles {
		if _, given := s.files[name]; given {
			bad.add(name, "needs a REDIS_URL that starts with rediss://")
		}
	}
}

// redisPasswords returns the passwords to try. REDIS_PASSWORD wins over the one in the URL.
func (s *Settings) redisPasswords(inURL string) []secret.Value {
	if s.RedisPassword.Empty() {
		return []secret.Value{secret.New(inURL)}
	}
	// A newline at its end is usually a mistake, but Redis may have been given the same mistake.
	trimmed := secret.New(trim(s.RedisPassword.Reveal()))
	passwords := []secret.Value{s.RedisPassword, trimmed}
	if wholeFile, ok := s.files["REDIS_PASSWORD_FILE"]; ok {
		passwords = append(passwords, wholeFile)
	}
	return distinct(passwords)
}

// addCertificates puts the private CA and the client certificate, if there are any, in config.
func (s *Settings) addCertificates(config *tls.Config, bad InvalidError) {
	if s.RedisCAFile != "" {
		config.RootCAs = x509.NewCertPool()
		added := config.RootCAs.AppendCertsFromPEM(s.files.pem("REDIS_CA_FILE"))
		bad.require(added, "REDIS_CA_FILE", "must name a file of PEM certificates")
	}
	if s.RedisCertFile == "" && s.RedisKeyFile == "" {
		return
	}
	pair, err := tls.X509KeyPair(s.files.pem("REDIS_CERT_FILE"), s.files.pem("REDIS_KEY_FILE"))
	if err != nil {
		bad.add("REDIS_CERT_FILE", "must name a PEM certificate, whose key is in REDIS_KEY_FILE")
		bad.add("REDIS_KEY_FILE", "must name the PEM key, with no passphrase, of the certificate in REDIS_CERT_FILE")
		return
	}
	// With config.Certificates, the certificate would be sent only if Redis names its issuer.
	// An untrusted certificate would then look like a missing one.
	config.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
}

// distinct keeps the first of each value.
func distinct(values []secret.Value) (kept []secret.Value) {
	for _, value := range values {
		if !slices.Contains(kept, value) {
			kept = append(kept, value)
		}
	}
	return kept
}
