package tunnel

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"errors"
	"net"
	"slices"
	"sync"
	"time"

	"harvest-proxy/internal/harvest"
)

const (
	caLifetime = 10 * 365 * 24 * time.Hour
	// The server certificate is replaced when half of its lifetime has passed.
	serverLifetime = 30 * 24 * time.Hour
	// Certificates are backdated by clockSkew, for a client whose clock is behind.
	clockSkew = 24 * time.Hour
)

var errUnusableCA = errors.New(
	"it is damaged, has expired or is not the proxy's own; delete it, and restart the programs that trust it")

// An Authority is a CA whose name constraints allow only Harvest's hosts. It is safe for concurrent use.
type Authority struct {
	// root is the CA's own certificate and key.
	root tls.Certificate

	mu sync.Mutex
	// server is the certificate that tunnels present. It is nil until the first handshake.
	server *tls.Certificate
}

// NewAuthority makes a CA that exists only in memory.
func NewAuthority() (*Authority, error) {
	template := &x509.Certificate{
		// The name is unique, or a client that trusts two of these CAs might try the wrong one.
		Subject:               pkix.Name{CommonName: "harvest-proxy " + rand.Text()[:10]},
		IsCA:                  true,
		BasicConstraintsValid: true,
		MaxPathLenZero:        true,
		KeyUsage:              x509.KeyUsageCertSign | x509.KeyUsageCRLSign,

		PermittedDNSDomainsCritical: true,
		PermittedDNSDomains:         []string{harvest.Domain, harvest.IdentityHost},
		// X.509 does not constrain a kind of name that is not mentioned, so all IP addresses must be excluded.
		ExcludedIPRanges: []*net.IPNet{
			{IP: net.IPv4zero.To4(), Mask: net.CIDRMask(0, 32)},
			{IP: net.IPv6zero, Mask: net.CIDRMask(0, 128)},
		},
	}
	root, err := issue(template, caLifetime, nil)
	if err != nil {
		return nil, err
	}
	return &Authority{root: root}, nil
}

// issue makes a key and a certificate for it. The certificate is signed by issuer, or is self-signed if issuer is nil.
func issue(template *x509.Certificate, lifetime time.Duration, issuer *tls.Certificate) (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	now := time.Now()
	template.NotBefore = now.Add(-clockSkew)
	template.NotAfter = now.Add(lifetime)
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	if err != nil {
		return tls.Certificate{}, err
	}
	parsed, err := x509.ParseCertificate(der)
	if err != nil {
		return tls.Certificate{}, err
	}
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: parsed}, nil
}

// PEM returns the certificate that clients must trust.
func (a *Authority) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: a.root.Leaf.Raw})
}

// Bundle returns roots, which are certificates in PEM, followed by this CA's certificate.
func (a *Authority) Bundle(roots []byte) []byte { return slices.Concat(roots, a.PEM()) }

// privatePEM returns the certificate and its private key, in the form that parseAuthority reads.
func (a *Authority) privatePEM() ([]byte, error) {
	der, err := x509.MarshalPKCS8PrivateKey(a.root.PrivateKey)
	if err != nil {
		return nil, err
	}
	key := pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})
	return append(a.PEM(), key...), nil
}

// parseAuthority reads what privatePEM wrote. It refuses a CA that has expired or has no name constraints.
func parseAuthority(privatePEM []byte) (*Authority, error) {
	root, err := tls.X509KeyPair(privatePEM, privatePEM)
	if err != nil {
		return nil, errUnusableCA
	}
	constrainedCA := root.Leaf.IsCA && len(root.Leaf.PermittedDNSDomains) > 0
	expired := time.Now().After(root.Leaf.NotAfter)
	if !constrainedCA || expired {
		return nil, errUnusableCA
	}
	return &Authority{root: root}, nil
}

// serverCertificate returns the one certificate that covers all of Harvest's hosts, and renews it when it is due.
func (a *Authority) serverCertificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.server != nil && time.Until(a.server.Leaf.NotAfter) >= serverLifetime/2 {
		return a.server, nil
	}
	template := &x509.Certificate{
		Subject:               pkix.Name{Organization: []string{"harvest-proxy"}},
		DNSNames:              []string{"*." + harvest.Domain, harvest.IdentityHost},
		KeyUsage:              x509.KeyUsageDigitalSignature,
		BasicConstraintsValid: true,
	}
	server, err := issue(template, serverLifetime, &a.root)
	if err != nil {
		return nil, err
	}
	a.server = &server
	return a.server, nil
}
