package grant

import (
	"crypto/aes"
	"crypto/cipher"
	"errors"
	"fmt"

	"harvest-proxy/internal/problem"
)

// unsealed stands for the key position of a record that is not sealed.
const unsealed = -1

// A keyring is the encryption keys as AES-256-GCM ciphers. The user's name is the
// associated data, so a record opens only under the name that it was sealed for.
type keyring []cipher.AEAD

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
		if ring[i], err = cipher.NewGCMWithRandomNonce(block); err != nil {
			return nil, err
		}
	}
	return ring, nil
}

func (k keyring) seals() bool { return len(k) > 0 && k[0] != nil }

func (k keyring) seal(user string, plain []byte) []byte {
	return k[0].Seal(nil, nil, plain, []byte(user))
}

func (k keyring) open(user string, sealed []byte) (plain []byte, position int, err error) {
	for i, key := range k {
		if key == nil {
			continue
		}
		if plain, err := key.Open(nil, nil, sealed, []byte(user)); err == nil {
			return plain, i, nil
		}
	}
	return nil, unsealed, errors.New("it is sealed, and no key in PROXY_ENCRYPTION_KEYS opens it for this user")
}

var errNoKey = problem.New(problem.BadRequest,
	"A backup is always sealed, and PROXY_ENCRYPTION_KEYS has no key. Make one with `harvest-proxy keygen`; docs/backups.md says how to use it if your grants are not sealed.")

// Seal is for data other than a record, and uses the first key even if records are written unsealed.
// label must be no user's name.
func (c Codec) Seal(label string, plain []byte) ([]byte, error) {
	keys := *c.keys.Load()
	if !keys.seals() && len(keys) > 0 {
		keys = keys[1:]
	}
	if !keys.seals() {
		return nil, errNoKey
	}
	return keys.seal(label, plain), nil
}

// Open undoes Seal, with any of the keys.
func (c Codec) Open(label string, sealed []byte) ([]byte, error) {
	plain, _, err := c.keys.Load().open(label, sealed)
	return plain, err
}
