package grant

import (
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"slices"
	"strings"
)

// A KeyFingerprint names an encryption key in eight hex digits, and reveals nothing of it.
type KeyFingerprint string

// NoKey stands in the place of a key for records that are not encrypted.
const NoKey KeyFingerprint = "none"

// fingerprintOfKey hashes the key as it is written in the settings, so that a shell can do the same. See docs/security.md.
func fingerprintOfKey(key []byte) KeyFingerprint {
	sum := sha256.Sum256([]byte("harvest-proxy key " + base64.StdEncoding.EncodeToString(key)))
	return KeyFingerprint(hex.EncodeToString(sum[:4]))
}

// A KeySet names the keys that a process has.
type KeySet struct {
	// Encrypts is the key with which it writes records, or NoKey.
	Encrypts KeyFingerprint `json:"encrypts"`
	// Decrypts has all of its keys, in order and each once. It never has NoKey.
	Decrypts []KeyFingerprint `json:"decrypts"`
}

// Keys returns the keys that c has now.
func (c Codec) Keys() KeySet {
	ring := *c.keys.Load()
	set := KeySet{Encrypts: NoKey}
	if ring.encrypts() {
		set.Encrypts = ring[0].fingerprint
	}
	for _, key := range ring {
		if key != nil && !slices.Contains(set.Decrypts, key.fingerprint) {
			set.Decrypts = append(set.Decrypts, key.fingerprint)
		}
	}
	return set
}

// CanRead reports whether a process with these keys can read a record that was written with key.
func (s KeySet) CanRead(key KeyFingerprint) bool {
	return key == NoKey || slices.Contains(s.Decrypts, key)
}

// String returns the keys in the form of PROXY_ENCRYPTION_KEYS, with a fingerprint in the place of each.
func (s KeySet) String() string {
	entries := []string{string(s.Encrypts)}
	for _, key := range s.Decrypts {
		if key != s.Encrypts {
			entries = append(entries, string(key))
		}
	}
	return strings.Join(entries, ",")
}
