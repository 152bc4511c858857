package tunnel

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// OpenAuthority returns the CA that is stored in dir, and makes one if there is none. Several proxies may share dir.
//
//	ca-key.pem         the CA's certificate and private key
//	public/ca.pem      the CA's certificate, for clients
//	public/bundle.pem  the public CAs and the CA's certificate, for clients
func OpenAuthority(dir string) (*Authority, error) {
	publicDir := filepath.Join(dir, "public")
	if err := os.MkdirAll(publicDir, 0o755); err != nil {
		return nil, err
	}
	// A strict umask must not shut the clients out. This fails for a folder of another user's, which then stays as it is.
	_ = os.Chmod(publicDir, 0o755)

	keyFile := filepath.Join(dir, "ca-key.pem")
	privatePEM, err := os.ReadFile(keyFile)
	if errors.Is(err, fs.ErrNotExist) {
		privatePEM, err = createKeyFile(keyFile)
	}
	if err != nil {
		return nil, err
	}
	ca, err := parseAuthority(privatePEM)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", keyFile, err)
	}

	bundle := ca.Bundle(PublicRoots(os.Getenv("SSL_CERT_FILE")))
	// These files are not synced to disk, which could delay the start, since every start writes them anew.
	certErr := writeAtomically(filepath.Join(publicDir, "ca.pem"), ca.PEM(), 0o644, os.Rename)
	bundleErr := writeAtomically(filepath.Join(publicDir, "bundle.pem"), bundle, 0o644, os.Rename)
	return ca, errors.Join(certErr, bundleErr)
}

// createKeyFile stores a new CA at path, and returns the file's content.
// When several proxies start together, all of them get the CA that was stored first.
func createKeyFile(path string) ([]byte, error) {
	ca, err := NewAuthority()
	if err != nil {
		return nil, err
	}
	privatePEM, err := ca.privatePEM()
	if err != nil {
		return nil, err
	}
	err = writeAtomically(path, privatePEM, 0o600, syncAndLink)
	if errors.Is(err, fs.ErrExist) {
		return os.ReadFile(path)
	}
	return privatePEM, err
}

// syncAndLink is os.Link for a file that must be whole after a crash.
func syncAndLink(from, to string) error {
	file, err := os.OpenFile(from, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	syncErr := file.Sync()
	closeErr := file.Close()
	if err := errors.Join(syncErr, closeErr); err != nil {
		return err
	}
	return os.Link(from, to)
}

// writeAtomically writes a temporary file and then publishes it at path, so that no reader sees part of it.
// publish is os.Rename to replace an existing file, or syncAndLink to fail with fs.ErrExist instead.
func writeAtomically(path string, content []byte, mode fs.FileMode, publish func(from, to string) error) error {
	temp, err := os.CreateTemp(filepath.Dir(path), ".new-*")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(temp.Name()) }()

	_, writeErr := temp.Write(content)
	chmodErr := temp.Chmod(mode)
	closeErr := temp.Close()
	if err := errors.Join(writeErr, chmodErr, closeErr); err != nil {
		return err
	}
	return publish(temp.Name(), path)
}
