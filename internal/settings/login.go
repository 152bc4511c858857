package settings

import (
	"crypto/tls"
	"crypto/x509"
	"slices"

	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/text"
)

// readLogin fills in how to log in to Redis.
func (s *Settings) readLogin(bad InvalidError) {
	o := s.redisOptions(bad)
	if o == nil {
		return
	}
	s.login = redisLogin{o.user, []secret.Value{secret.New(o.password)}, o.tls}
	if given := s.RedisPassword; !given.Empty() {
		// A newline at its end is usually a slip, but Redis may have been given the same slip.
		s.login.passwords = distinct(given, secret.New(tidy(given.Reveal())))
		if file, ok := s.files["REDIS_PASSWORD_FILE"]; ok {
			s.login.passwords = distinct(append(s.login.passwords, file)...)
		}
	}
	for name := range s.files {
		bad.require(o.tls != nil || !slices.Contains(tlsFiles, name), name, "needs a REDIS_URL that starts with rediss://")
	}
	if o.tls == nil {
		return
	}
	pem := func(name string) []byte { return text.Decode([]byte(s.files[name].Reveal())) }
	if s.RedisCAFile != "" {
		o.tls.RootCAs = x509.NewCertPool()
		bad.require(o.tls.RootCAs.AppendCertsFromPEM(pem("REDIS_CA_FILE")), "REDIS_CA_FILE", "must name a file of PEM certificates")
	}
	if s.RedisCertFile+s.RedisKeyFile != "" {
		pair, err := tls.X509KeyPair(pem("REDIS_CERT_FILE"), pem("REDIS_KEY_FILE"))
		bad.require(err == nil, "REDIS_CERT_FILE", "must name a PEM certificate, whose key is in REDIS_KEY_FILE")
		bad.require(err == nil, "REDIS_KEY_FILE", "must name the PEM key, with no passphrase, of the certificate in REDIS_CERT_FILE")
		// Certificates would leave it out unless Redis names its issuer, which hides why it was refused.
		o.tls.GetClientCertificate = func(*tls.CertificateRequestInfo) (*tls.Certificate, error) { return &pair, nil }
	}
}

// distinct keeps the first of each value.
func distinct(values ...secret.Value) (kept []secret.Value) {
	for _, value := range values {
		if !slices.Contains(kept, value) {
			kept = append(kept, value)
		}
	}
	return kept
}
