package settings

import (
	"encoding/base64"
	"fmt"
	"strings"
)

// Keys returns the encryption keys. A first entry of "none" is a nil key: records
// are decrypted but not encrypted, which is the safe first step to turning encryption on.
func (s *Settings) Keys() [][]byte { return s.keys(InvalidError{}) }

func (s *Settings) keys(bad InvalidError) [][]byte {
	if s.EncryptionKeys.Empty() {
		return nil
	}
	entries := strings.Split(s.EncryptionKeys.Reveal(), ",")
	keys := make([][]byte, len(entries))
	for i, entry := range entries {
		entry = strings.TrimSpace(entry)
		if i == 0 && entry == "none" && len(entries) > 1 {
			continue
		}
		var err error
		keys[i], err = base64.StdEncoding.DecodeString(entry)
		bad.require(err == nil && len(keys[i]) == 32, "PROXY_ENCRYPTION_KEYS",
			fmt.Sprintf("entry %d must be 32 bytes in base64, as `harvest-proxy keygen` prints", i+1))
	}
	return keys
}
