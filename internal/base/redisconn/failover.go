package redisconn

import (
	"context"
	"fmt"
	"io"
	"net"
	"sync"
	"syscall"

	"github.com/redis/go-redis/v9"
)

// A FailoverClient is a client for the primary that a set of sentinels names.
//
// It is go-redis's client, with another way of finding the primary. go-redis waits for every sentinel at first, and
// later for the one that it has chosen, so a single silent sentinel would use up a call's whole timeout.
type FailoverClient struct {
	*redis.Client
	stopWatching context.CancelFunc
}

// NewFailoverClient returns a client that makes all its connections with dialer. It connects on first use.
func NewFailoverClient(options *redis.FailoverOptions, dialer *Dialer) *FailoverClient {
	options.Dialer = dialer.Dial
	ctx, stopWatching := context.WithCancel(context.Background())
	sentinels := newSentinels(options)
	client := redis.NewFailoverClient(options)
	client.AddHook(&primaryDialer{
		dialer:        dialer,
		sentinels:     sentinels,
		startWatching: sync.OnceFunc(func() { go sentinels.watch(ctx) }),
	})
	return &FailoverClient{Client: client, stopWatching: stopWatching}
}

// Close closes the connections to the primary and to the sentinels.
func (c *FailoverClient) Close() error {
	c.stopWatching()
	return c.Client.Close()
}

// A primaryDialer is a go-redis hook that takes the place of the client's own dialing.
type primaryDialer struct {
	dialer        *Dialer
	sentinels     *sentinels
	startWatching func()
}

// DialHook implements redis.Hook.
func (d *primaryDialer) DialHook(redis.DialHook) redis.DialHook { return d.dial }

// ProcessHook implements redis.Hook.
func (d *primaryDialer) ProcessHook(next redis.ProcessHook) redis.ProcessHook { return next }

// ProcessPipelineHook implements redis.Hook.
func (d *primaryDialer) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (d *primaryDialer) dial(ctx context.Context, network, _ string) (net.Conn, error) {
	address, err := d.sentinels.findPrimary(ctx)
	if err != nil {
		return nil, err
	}
	d.startWatching()
	c, err := d.dialer.dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return &primaryConn{conn: c, address: address, sentinels: d.sentinels}, nil
}

// errDemoted wraps io.EOF, so that go-redis sends the command on another connection.
var errDemoted = fmt.Errorf("this server is no longer the primary: %w", io.EOF)

// A primaryConn is a connection that cannot be used once the sentinels name another primary.
type primaryConn struct {
	*conn
	address   string
	sentinels *sentinels
}

// Write covers a connection that had left the pool before the failover, such as one that is about to send WAIT.
func (c *primaryConn) Write(p []byte) (int, error) {
	if !c.sentinels.isPrimary(c.address) {
		return 0, errDemoted
	}
	return c.conn.Write(p)
}

// SyscallConn is how go-redis checks a connection as it leaves the pool. On an error, it takes another.
func (c *primaryConn) SyscallConn() (syscall.RawConn, error) {
	if !c.sentinels.isPrimary(c.address) {
		return nil, errDemoted
	}
	return c.conn.SyscallConn()
}
