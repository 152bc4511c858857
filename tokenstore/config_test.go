package tokenstore

import (
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

func TestNewRefusesAKeyPrefixWithBraces(t *testing.T) {
	client := testrig.AnyRedis(t).Client
	for _, prefix := range []string{"{harvest}:", "harvest{:", "}", "{}"} {
		_, err := New(Config{Redis: client, KeyPrefix: prefix})
		if err == nil || !strings.Contains(err.Error(), "Config.KeyPrefix must hold no braces") {
			t.Errorf("%q: got %v", prefix, err)
		}
	}
	for _, prefix := range []string{"", "harvest:", "team[1]*:"} {
		if _, err := New(Config{Redis: client, KeyPrefix: prefix}); err != nil {
			t.Errorf("%q: got %v", prefix, err)
		}
	}
}
