package tunnel

import (
	"encoding/pem"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// OpenAuthority returns the CA in dir, and makes it if there is none. The key is in
// ca-key.pem, and the folder "public" has all that clients need: ca.pem, and
// bundle.pem, which has the public CAs too.
func OpenAuthority(dir string) (*Authority, error) {
	public, keyFile := filepath.Join(dir, "public"), filepath.Join(dir, "ca-key.pem")
	if err := os.MkdirAll(public, 0o755); err != nil {
		return nil, err
	}
	// A strict umask must not shut the clients out. A folder that is another user's stays as it is.
	_ = os.Chmod(public, 0o755)
	private, err := os.ReadFile(keyFile)
	if errors.Is(err, fs.ErrNotExist) {
		private, err = createAuthority(keyFile)
	}
	if err != nil {
		return nil, err
	}
	a, err := parseAuthority(private)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", keyFile, err)
	}
	return a, errors.Join(
		place(filepath.Join(public, "ca.pem"), a.PEM(), 0o644, os.Rename),
		place(filepath.Join(public, "bundle.pem"), a.Bundle(PublicRoots(os.Getenv("SSL_CERT_FILE"))), 0o644, os.Rename),
	)
}

func createAuthority(keyFile string) (private []byte, err error) {
	a, err := NewAuthority()
	if err == nil {
		private, err = a.privatePEM()
	}
	if err == nil {
		// Of several proxies that start together, the first one's stands.
		err = place(keyFile, private, 0o600, os.Link)
	}
	if errors.Is(err, fs.ErrExist) {
		return os.ReadFile(keyFile)
	}
	return private, err
}

// place makes a file appear whole, by means of put.
func place(path string, content []byte, mode fs.FileMode, put func(from, to string) error) error {
	file, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }()
	_, err = file.Write(content)
	if err = errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err != nil {
		return err
	}
	return put(file.Name(), path)
}

// Bundle returns roots, which are in PEM, with this CA added.
func (a *Authority) Bundle(roots []byte) []byte { return slices.Concat(roots, a.PEM()) }

// PublicRoots returns the first of the given files that can be read, or else the system's CAs. It is empty if there is no such file.
func PublicRoots(preferred ...string) []byte {
	for _, path := range append(preferred,
		"/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/ca-bundle.pem", "/etc/ssl/cert.pem",
	) {
		if roots := ReadRoots(path); roots != nil {
			return roots
		}
	}
	return nil
}

// ReadRoots returns the certificates in a file, or in a folder's files. It leaves out any key beside them.
func ReadRoots(path string) (roots []byte) {
	files := []string{path}
	entries, _ := os.ReadDir(path)
	for _, entry := range entries {
		files = append(files, filepath.Join(path, entry.Name()))
	}
	for _, file := range files {
		rest, _ := os.ReadFile(file)
		for block, rest := pem.Decode(rest); block != nil; block, rest = pem.Decode(rest) {
			if strings.HasSuffix(block.Type, "CERTIFICATE") {
				roots = append(roots, pem.EncodeToMemory(block)...)
			}
		}
	}
	return roots
}
