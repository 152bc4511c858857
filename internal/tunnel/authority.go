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
	"sync"
	"time"

	"harvest-proxy/internal/harvest"
)

const (
	authorityLife = 10 * 365 * 24 * time.Hour
	// A server certificate is replaced when half of this is over.
	leafLife = 30 * 24 * time.Hour
	// skew allows for a client whose clock is behind.
	skew = 24 * time.Hour
)

// An Authority is a CA that can vouch for Harvest's names, and for no others.
type Authority struct {
	own tls.Certificate

	mu   sync.Mutex
	leaf *tls.Certificate
}

// NewAuthority makes one that exists only in memory.
func NewAuthority() (*Authority, error) {
	own, err := issue(&x509.Certificate{
		// No two have one name, or a client that trusts both might try the wrong one.
		Subject: pkix.Name{CommonName: "harvest-proxy " + rand.Text()[:10]},
		IsCA:    true, BasicConstraintsValid: true, MaxPathLenZero: true, KeyUsage: x509.KeyUsageCertSign | x509.KeyUsageCRLSign,

		PermittedDNSDomainsCritical: true,
		PermittedDNSDomains:         []string{harvest.Domain, harvest.IdentityHost},
		// A kind of name that is not mentioned is not constrained.
		ExcludedIPRanges: []*net.IPNet{{IP: net.IPv4zero.To4(), Mask: net.CIDRMask(0, 32)}, {IP: net.IPv6zero, Mask: net.CIDRMask(0, 128)}},
	}, authorityLife, nil)
	return &Authority{own: own}, err
}

// issue makes a key, and a certificate for it that is signed by issuer, or else by itself.
func issue(template *x509.Certificate, life time.Duration, issuer *tls.Certificate) (tls.Certificate, error) {
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		return tls.Certificate{}, err
	}
	if issuer == nil {
		issuer = &tls.Certificate{Leaf: template, PrivateKey: key}
	}
	template.NotBefore, template.NotAfter = time.Now().Add(-skew), time.Now().Add(life)
	template.ExtKeyUsage = []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth}
	der, err := x509.CreateCertificate(rand.Reader, template, issuer.Leaf, key.Public(), issuer.PrivateKey)
	if err != nil {
		return tls.Certificate{}, err
	}
	leaf, err := x509.ParseCertificate(der)
	return tls.Certificate{Certificate: [][]byte{der}, PrivateKey: key, Leaf: leaf}, err
}

// PEM returns the certificate that clients must trust.
func (a *Authority) PEM() []byte {
	return pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: a.own.Leaf.Raw})
}

// privatePEM returns the certificate and its key, for parseAuthority.
func (a *Authority) privatePEM() ([]byte, error) {
	key, err := x509.MarshalPKCS8PrivateKey(a.own.PrivateKey)
	return append(a.PEM(), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})...), err
}

func parseAuthority(private []byte) (*Authority, error) {
	own, err := tls.X509KeyPair(private, private)
	if err != nil || !own.Leaf.IsCA || len(own.Leaf.PermittedDNSDomains) == 0 || time.Now().After(own.Leaf.NotAfter) {
		return nil, errors.New("it is damaged, has expired or is not the proxy's own; delete it, and restart the programs that trust it")
	}
	return &Authority{own: own}, nil
}

// certificate returns the one for all of Harvest's names.
func (a *Authority) certificate(*tls.ClientHelloInfo) (*tls.Certificate, error) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.leaf == nil || time.Until(a.leaf.Leaf.NotAfter) < leafLife/2 {
		leaf, err := issue(&x509.Certificate{
			Subject:  pkix.Name{Organization: []string{"harvest-proxy"}},
			DNSNames: []string{"*." + harvest.Domain, harvest.IdentityHost}, KeyUsage: x509.KeyUsageDigitalSignature, BasicConstraintsValid: true,
		}, leafLife, &a.own)
		if err != nil {
			return nil, err
		}
		a.leaf = &leaf
	}
	return a.leaf, nil
}
