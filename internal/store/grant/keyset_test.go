package grant

import (
	"bytes"
	"testing"
)

func TestAKeysFingerprintIsTheOneThatAShellComputes(t *testing.T) {
	key := bytes.Repeat([]byte{1}, 32)
	// The fingerprint comes from the command in docs/security.md.
	for want, keys := range map[string][][]byte{"none": nil, "2caa7873": {key, key}, "none,2caa7873": {nil, key}} {
		codec, err := NewCodec(keys)
		if err != nil {
			t.Fatal(err)
		}
		if got := codec.Keys().String(); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
}
