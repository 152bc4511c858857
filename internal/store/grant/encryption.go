package grant

import (
	"crypto/aes"
	"crypto/cipher"
	"fmt"

	"harvest-proxy/internal/base/problem"
)

// notEncrypted is the key position of a record that is not encrypted.
const notEncrypted = -1

// A keyring is the encryption keys as AES-256-GCM ciphers. The user's name is the
// associated data, so a record decrypts only under the name that it was encrypted for.
// The first cipher may be nil, which means that new records are not encrypted.
type keyring []*keyCipher

type keyCipher struct {
	cipher.AEAD
	fingerprint KeyFingerprint
}

func newKeyring(keys [][]byte) (keyring, error) {
	ring := make(keyring, len(keys))
	for i, key := range keys {
		if i == 0 && key == nil {
			continue
		}
		if len(key) != 32 {
			return nil, fmt.Errorf("tokenstore: key %d is not 32 bytes long", i+1)
		}
		block, err := aes.NewCipher(key)
		if err != nil {
			return nil, err
		}
		aead, err := cipher.NewGCMWithRandomNonce(block)
		if err != nil {
			return nil, err
		}
		ring[i] = &keyCipher{AEAD: aead, fingerprint: fingerprintOfKey(key)}
	}
	return ring, nil
}

func (k keyring) encrypts() bool { return len(k) > 0 && k[0] != nil }

func (k keyring) encrypt(user string, plaintext []byte) []byte {
	return k[0].Seal(nil, nil, plaintext, []byte(user))
}

// decrypt tries each key, and returns the position of the one that worked.
func (k keyring) decrypt(user string, ciphertext []byte) (plaintext []byte, position int, err error) {
	for i, key := range k {
		if key == nil {
			continue
		}
		if plaintext, err := key.Open(nil, nil, ciphertext, []byte(user)); err == nil {
			return plaintext, i, nil
		}
	}
	return nil, notEncrypted, errUndecryptable
}

var errNoKey = problem.New(problem.BadRequest,
	"A backup is always encrypted, and PROXY_ENCRYPTION_KEYS has no key. Make one with `harvest-proxy keygen`; "+
		"docs/backups.md says how to use it if your grants are not encrypted.")

// Encrypt is for data other than a record. It uses the first real key even if records are written
// unencrypted. Only the same label decrypts the result, and it must not be a valid user name.
func (c Codec) Encrypt(label string, plaintext []byte) ([]byte, error) {
	keys := *c.keys.Load()
	if !keys.encrypts() && len(keys) > 0 {
		keys = keys[1:]
	}
	if !keys.encrypts() {
		return nil, errNoKey
	}
	return keys.encrypt(label, plaintext), nil
}

// Decrypt undoes Encrypt, with any of the keys.
func (c Codec) Decrypt(label string, ciphertext []byte) ([]byte, error) {
	plaintext, _, err := c.keys.Load().decrypt(label, ciphertext)
	return plaintext, err
}
