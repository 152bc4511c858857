// Package redisconn keeps a go-redis client working through failures and changes. It drops connections that
// have died unnoticed, follows rotated passwords and certificates, finds the servers that hold the keys,
// and says why a call has failed.
//
// When one connection fails, the others to that server are replaced before their next use, unless they have
// received data since the failed command was sent. See [Dialer].
//
// One silent sentinel, or one silent address of a Cluster, fails no call. See [FailoverClient] and [SeedDialer].
package redisconn

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// A Dialer makes a client's connections. When one fails, the others to the same server that have
// received nothing since are stale: whatever killed one has probably killed them all. go-redis
// replaces a stale connection as it takes it from the pool, instead of timing out on each in turn.
type Dialer struct {
	Timeout time.Duration
	// TLS returns the configuration for a new connection, or nil for a plain one.
	TLS func() *tls.Config

	// globalCutoff applies to the connections to every server.
	globalCutoff cutoff
	mu           sync.Mutex
	// cutoffs has each server's own, by address.
	cutoffs map[string]*cutoff
}

// A cutoff is a time, as now gives it. A connection that last received data before it is stale.
type cutoff struct{ atomic.Int64 }

var epoch = time.Now()

// now returns the time on the monotonic clock, in a form that can be stored atomically.
func now() int64 { return int64(time.Since(epoch)) }

// Dial opens a connection. It is for the Dialer field of go-redis's options.
func (d *Dialer) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	c, err := d.dial(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (d *Dialer) dial(ctx context.Context, network, address string) (*conn, error) {
	socket, err := d.connect(ctx, network, address)
	if err != nil {
		return nil, err
	}
	c := &conn{Conn: socket, serverCutoff: d.cutoffFor(address), globalCutoff: &d.globalCutoff}
	c.lastRead.Store(now())
	return c, nil
}

func (d *Dialer) connect(ctx context.Context, network, address string) (net.Conn, error) {
	dialer := &net.Dialer{Timeout: d.Timeout}
	config := d.TLS()
	if config == nil {
		return dialer.DialContext(ctx, network, address)
	}
	tlsDialer := &tls.Dialer{NetDialer: dialer, Config: config}
	return tlsDialer.DialContext(ctx, network, address)
}

func (d *Dialer) cutoffFor(address string) *cutoff {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.cutoffs == nil {
		d.cutoffs = map[string]*cutoff{}
	}
	if d.cutoffs[address] == nil {
		d.cutoffs[address] = &cutoff{}
	}
	return d.cutoffs[address]
}

// invalidateAll makes every open connection stale, so that it is replaced before its next use.
func (d *Dialer) invalidateAll() { d.globalCutoff.Store(now()) }

// A conn is a connection that records when it was used, and reports its failures to its Dialer.
type conn struct {
	net.Conn
	serverCutoff *cutoff
	globalCutoff *cutoff
	// lastWrite is when a write last began.
	lastWrite atomic.Int64
	// lastRead is when data last arrived, or else when the connection was opened.
	lastRead atomic.Int64
}

func (c *conn) Write(p []byte) (int, error) {
	c.lastWrite.Store(now())
	n, err := c.Conn.Write(p)
	c.recordFailure(err)
	return n, err
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.recordFailure(err)
	if n > 0 {
		c.lastRead.Store(now())
	}
	return n, err
}

// recordFailure moves the server's cutoff up to when the failed command was sent.
// A connection that this process has closed says nothing about the server.
func (c *conn) recordFailure(err error) {
	if err == nil || errors.Is(err, net.ErrClosed) {
		return
	}
	if sentAt := c.lastWrite.Load(); sentAt > c.serverCutoff.Load() {
		c.serverCutoff.Store(sentAt)
	}
}

var errStale = errors.New("another connection to this server has failed")

// SyscallConn is how go-redis checks a connection as it leaves the pool. On an error, it takes another.
func (c *conn) SyscallConn() (syscall.RawConn, error) {
	if c.lastRead.Load() < max(c.serverCutoff.Load(), c.globalCutoff.Load()) {
		return nil, errStale
	}
	if socket, ok := c.Conn.(syscall.Conn); ok {
		return socket.SyscallConn()
	}
	return noopRawConn{}, nil
}

// noopRawConn always passes go-redis's check for unread bytes. It takes the
// place of a TLS connection's socket, on which unread bytes are normal.
type noopRawConn struct{}

func (noopRawConn) Control(func(uintptr)) error    { return nil }
func (noopRawConn) Read(func(uintptr) bool) error  { return nil }
func (noopRawConn) Write(func(uintptr) bool) error { return nil }
