package tunnel

import (
	"encoding/pem"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// systemRootFiles are the places where common systems keep the public CAs.
var systemRootFiles = []string{
	"/etc/ssl/certs/ca-certificates.crt",
	"/etc/pki/tls/certs/ca-bundle.crt",
	"/etc/ssl/ca-bundle.pem",
	"/etc/ssl/cert.pem",
}

// PublicRoots returns the certificates at the first of the preferred paths that has any, or else the system's CAs.
// It returns nil if it finds none.
func PublicRoots(preferred ...string) []byte {
	for _, path := range slices.Concat(preferred, systemRootFiles) {
		if roots := ReadRoots(path); roots != nil {
			return roots
		}
	}
	return nil
}

// ReadRoots returns, in PEM, the certificates in a file or in a folder's files.
// It leaves out any private key beside them, and skips what it cannot read.
func ReadRoots(path string) []byte {
	roots := readCertificates(path)
	entries, _ := os.ReadDir(path)
	for _, entry := range entries {
		file := filepath.Join(path, entry.Name())
		roots = append(roots, readCertificates(file)...)
	}
	return roots
}

func readCertificates(file string) []byte {
	var certificates []byte
	unread, _ := os.ReadFile(file)
	for {
		block, rest := pem.Decode(unread)
		if block == nil {
			return certificates
		}
		if strings.HasSuffix(block.Type, "CERTIFICATE") {
			certificates = append(certificates, pem.EncodeToMemory(block)...)
		}
		unread = rest
	}
}
