package testrig

import (
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"net"
	"os"
	"path/filepath"
	"testing"
	"time"
)

// Certificates makes a private CA and a certificate from it, for 127.0.0.1 and the hosts or for a client, and
// returns their PEM files.
func Certificates(t testing.TB, hosts ...string) (caFile, certFile, keyFile string) {
	t.Helper()
	caKey := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	key := Must(ecdsa.GenerateKey(elliptic.P256(), rand.Reader))
	ca := &x509.Certificate{
		Subject: pkix.Name{CommonName: "test CA"}, NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true, KeyUsage: x509.KeyUsageCertSign,
	}
	leaf := &x509.Certificate{
		Subject: pkix.Name{CommonName: "test server"}, NotAfter: ca.NotAfter, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
		DNSNames: hosts,
	}
	write := func(kind string, der []byte) string {
		return File(t, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	return write("CERTIFICATE", Must(x509.CreateCertificate(rand.Reader, ca, ca, caKey.Public(), caKey))),
		write("CERTIFICATE", Must(x509.CreateCertificate(rand.Reader, leaf, ca, key.Public(), caKey))),
		write("PRIVATE KEY", Must(x509.MarshalPKCS8PrivateKey(key)))
}

// File returns the path of a new file with the given content.
func File(t testing.TB, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "file")
	if err := os.WriteFile(path, []byte(content), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}
