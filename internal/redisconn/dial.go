// Package redisconn keeps a go-redis client working with Redis as it is really run: it drops
// connections that have died unnoticed, follows rotated passwords and certificates, finds the
// servers that hold the keys, and says why a call has failed.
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

// A Dialer makes a client's connections. When one fails, it condemns the others to the same
// server that have been silent since: whatever killed one has probably killed them all.
type Dialer struct {
	Timeout time.Duration
	// TLS returns the configuration for a new connection, or nil for a plain one.
	TLS func() *tls.Config

	// everywhere is the doubt that covers all servers.
	everywhere doubt
	mu         sync.Mutex
	doubts     map[string]*doubt // by address
}

// A doubt is the moment since which a connection must have been heard from.
type doubt struct{ since atomic.Int64 }

var epoch = time.Now()

func now() int64 { return int64(time.Since(epoch)) }

// Dial is for go-redis's options.
func (d *Dialer) Dial(ctx context.Context, network, address string) (_ net.Conn, err error) {
	c := &conn{server: d.doubtOf(address), everywhere: &d.everywhere}
	dialer := &net.Dialer{Timeout: d.Timeout}
	if config := d.TLS(); config != nil {
		c.Conn, err = (&tls.Dialer{NetDialer: dialer, Config: config}).DialContext(ctx, network, address)
	} else {
		c.Conn, err = dialer.DialContext(ctx, network, address)
	}
	if err != nil {
		return nil, err
	}
	c.heard.Store(now())
	return c, nil
}

func (d *Dialer) doubtOf(address string) *doubt {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.doubts == nil {
		d.doubts = map[string]*doubt{}
	}
	if d.doubts[address] == nil {
		d.doubts[address] = &doubt{}
	}
	return d.doubts[address]
}

// condemnAll has every connection replaced before its next use.
func (d *Dialer) condemnAll() { d.everywhere.since.Store(now()) }

type conn struct {
	net.Conn
	server, everywhere *doubt
	// asked is when it was last written to, and heard when it last answered.
	asked, heard atomic.Int64
}

func (c *conn) Write(p []byte) (int, error) {
	c.asked.Store(now())
	n, err := c.Conn.Write(p)
	c.note(err)
	return n, err
}

func (c *conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.note(err); n > 0 {
		c.heard.Store(now())
	}
	return n, err
}

func (c *conn) note(err error) {
	if asked := c.asked.Load(); err != nil && !errors.Is(err, net.ErrClosed) && asked > c.server.since.Load() {
		c.server.since.Store(asked)
	}
}

var errCondemned = errors.New("another connection to this server has failed")

// SyscallConn is how go-redis checks a connection as it leaves the pool. On an error, it takes another.
func (c *conn) SyscallConn() (syscall.RawConn, error) {
	if c.heard.Load() < max(c.server.since.Load(), c.everywhere.since.Load()) {
		return nil, errCondemned
	}
	if socket, ok := c.Conn.(syscall.Conn); ok {
		return socket.SyscallConn()
	}
	return unchecked{}, nil
}

// unchecked stands for the socket of a TLS connection, in which unread bytes are no fault.
type unchecked struct{}

func (unchecked) Control(func(uintptr)) error    { return nil }
func (unchecked) Read(func(uintptr) bool) error  { return nil }
func (unchecked) Write(func(uintptr) bool) error { return nil }
