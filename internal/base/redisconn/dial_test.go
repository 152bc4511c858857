package redisconn

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"net"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/test/testrig"
)

func plainDialer() *Dialer { return &Dialer{TLS: func() *tls.Config { return nil }} }

// newClient returns a client that is wired as the proxy's is. go-redis's own retries
// are off, so that any second attempt is the Retrier's.
func newClient(t *testing.T, address string, dialer *Dialer, passwords ...string) *redis.Client {
	t.Helper()
	secrets := []secret.Value{{}}
	if len(passwords) > 0 {
		secrets = nil
	}
	for _, password := range passwords {
		secrets = append(secrets, secret.New(password))
	}
	retrier := &Retrier{Dialer: dialer, Passwords: func() (string, []secret.Value) { return "", secrets }}
	client := redis.NewClient(&redis.Options{
		Addr:                  address,
		Dialer:                dialer.Dial,
		CredentialsProvider:   retrier.Credentials,
		Protocol:              2,
		MaxRetries:            -1,
		DialerRetries:         1,
		PoolSize:              8,
		PipelinePoolSize:      -1,
		ContextTimeoutEnabled: true,
	})
	client.AddHook(retrier)
	t.Cleanup(func() { _ = client.Close() })
	return client
}

// fillPool leaves n idle connections in the client's pool.
func fillPool(t *testing.T, client *redis.Client, n int) {
	t.Helper()
	if n == 0 {
		return
	}
	conn := client.Conn()
	defer func() { _ = conn.Close() }()
	if err := conn.Ping(t.Context()).Err(); err != nil {
		t.Fatal(err)
	}
	fillPool(t, client, n-1)
}

func TestOneTimeoutReplacesEveryConnectionThatDiedSilently(t *testing.T) {
	t.Parallel()
	relay := testrig.NewRelay(t, testrig.RealRedis(t).Addr)
	client := newClient(t, relay.Addr, plainDialer())
	fillPool(t, client, 4)
	if idle := client.PoolStats().IdleConns; idle != 4 {
		t.Fatalf("the pool has %d idle connections, want 4", idle)
	}

	relay.Sever()
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	if err := client.Ping(ctx).Err(); err == nil {
		t.Fatal("a dead connection answered")
	}
	if err := client.Ping(t.Context()).Err(); err != nil {
		t.Errorf("the next command used another dead connection: %v", err)
	}
}

func TestAFailureMakesOnlySilentConnectionsToTheSameServerStale(t *testing.T) {
	t.Parallel()
	server := testrig.RealRedis(t)
	dialer := plainDialer()
	dial := func(address string) net.Conn {
		conn := testrig.Must(dialer.Dial(t.Context(), "tcp", address))
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	stale := func(conn net.Conn) bool {
		_, err := conn.(syscall.Conn).SyscallConn()
		return errors.Is(err, errStale)
	}
	buffer := make([]byte, 64)
	silent := dial(server.Addr)
	active := dial(server.Addr)
	elsewhere := dial(testrig.NewRelay(t, server.Addr).Addr)

	closed := dial(server.Addr)
	_ = closed.Close()
	if _, err := closed.Write([]byte("PING\r\n")); err == nil || stale(silent) {
		t.Fatalf("a connection that was closed here must fail alone: error %v, other stale %v", err, stale(silent))
	}

	failing := dial(server.Addr)
	// Redis waits for the rest of this command.
	testrig.Must(failing.Write([]byte("PI")))
	testrig.Must(active.Write([]byte("PING\r\n")))
	testrig.Must(active.Read(buffer))
	_ = failing.SetReadDeadline(time.Now())
	if _, err := failing.Read(buffer); err == nil {
		t.Fatal("the read did not time out")
	}

	if !stale(silent) {
		t.Error("a connection that has been silent since the failed command is not stale")
	}
	for name, conn := range map[string]net.Conn{"active": active, "other server's": elsewhere, "new": dial(server.Addr)} {
		if stale(conn) {
			t.Errorf("the %s connection is stale", name)
		}
	}
}

func TestEachNewConnectionTakesTheCurrentTLSConfiguration(t *testing.T) {
	t.Parallel()
	caFile, certFile, keyFile := testrig.Certificates(t)
	port := testrig.FreePort(t)
	testrig.RealRedis(t, "tls-port "+port, "tls-cert-file "+certFile, "tls-key-file "+keyFile, "tls-auth-clients no")
	config := &tls.Config{RootCAs: x509.NewCertPool()}
	client := newClient(t, "127.0.0.1:"+port, &Dialer{TLS: func() *tls.Config { return config }})

	err := client.Ping(t.Context()).Err()
	if err == nil || !strings.Contains(Explain(err).Message, "REDIS_CA_FILE") {
		t.Fatalf("with no trusted CA, got %v", err)
	}

	config = &tls.Config{RootCAs: x509.NewCertPool()}
	config.RootCAs.AppendCertsFromPEM(testrig.Must(os.ReadFile(caFile)))
	first := testrig.Must(client.ClientID(t.Context()).Result())
	if second := testrig.Must(client.ClientID(t.Context()).Result()); second != first {
		t.Error("a healthy TLS connection was not reused")
	}
}
