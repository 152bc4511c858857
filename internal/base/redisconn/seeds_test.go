package redisconn

import (
	"errors"
	"net"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

// silentAddress returns the address of a server that takes connections and never responds.
func silentAddress(t *testing.T) string {
	listener := testrig.Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	return listener.Addr().String()
}

func TestASilentSeedIsSkippedOnlyUntilAnotherHasBeenReached(t *testing.T) {
	t.Parallel()
	silent := silentAddress(t)
	well := testrig.RealRedis(t, "requirepass unknown").Addr
	dialer := &SeedDialer{Dialer: plainDialer(), Seeds: []string{well, silent}}

	_, err := dialer.Dial(t.Context(), "tcp", silent)
	if !errors.Is(err, errSlowSeed) {
		t.Fatalf("for the silent seed, got %v", err)
	}
	// From here on, the Cluster's slots say which node is needed, however slow it is.
	for _, address := range []string{well, silent} {
		conn, err := dialer.Dial(t.Context(), "tcp", address)
		if err != nil {
			t.Fatal(err)
		}
		_ = conn.Close()
	}
}

func TestSeedsThatAreAllDownSayWhy(t *testing.T) {
	t.Parallel()
	seeds := []string{"127.0.0.1:" + testrig.FreePort(t), "127.0.0.1:" + testrig.FreePort(t)}
	dialer := &SeedDialer{Dialer: plainDialer(), Seeds: seeds}
	_, err := dialer.Dial(t.Context(), "tcp", seeds[0])
	if err == nil || !strings.Contains(Explain(err).Message, "nothing listens") {
		t.Errorf("got %v", err)
	}
}
