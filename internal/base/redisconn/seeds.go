package redisconn

import (
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
)

var errSlowSeed = errors.New("another of the Cluster's addresses has responded first")

// A SeedDialer makes the connections of a Cluster's client.
//
// go-redis learns a Cluster's nodes from its seeds, the addresses in REDIS_URL. It tries them one at a time, so a silent
// one would use up the first call's whole timeout. Until it has made a connection, a SeedDialer therefore fails quickly
// for a seed that is slower than another, and go-redis moves on. Later calls do not wait for the nodes to be reloaded.
type SeedDialer struct {
	Dialer *Dialer
	Seeds  []string

	connected atomic.Bool
	mu        sync.Mutex
	// responsive has the seeds that have responded first. They are not tested again, so one of them is always used.
	responsive []string
}

// Dial opens a connection. It is for the Dialer field of go-redis's options.
func (d *SeedDialer) Dial(ctx context.Context, network, address string) (net.Conn, error) {
	if len(d.Seeds) > 1 && !d.connected.Load() {
		err := d.checkSeed(ctx, address)
		if err != nil {
			return nil, &net.OpError{Op: "dial", Net: network, Err: err}
		}
	}
	conn, err := d.Dialer.Dial(ctx, network, address)
	if err == nil {
		d.connected.Store(true)
	}
	return conn, err
}

// checkSeed returns an error unless address responds before any other seed does.
func (d *SeedDialer) checkSeed(ctx context.Context, address string) error {
	d.mu.Lock()
	known := slices.Contains(d.responsive, address)
	d.mu.Unlock()
	if known {
		return nil
	}
	first, err := hedge(ctx, withFirst(address, d.Seeds), d.ping)
	if err != nil {
		return err
	}

	d.mu.Lock()
	defer d.mu.Unlock()
	d.responsive = append(d.responsive, first.from)
	if first.from != address {
		return errSlowSeed
	}
	return nil
}

// ping returns once the server has responded. A refusal for lack of a password shows that it is alive too.
func (d *SeedDialer) ping(ctx context.Context, address string) (struct{}, error) {
	conn, err := d.Dialer.connect(ctx, "tcp", address)
	if err != nil {
		return struct{}{}, err
	}
	// hedge always ends ctx, and closing also ends the read from a silent server.
	context.AfterFunc(ctx, func() { _ = conn.Close() })
	_, err = io.WriteString(conn, "*1\r\n$4\r\nPING\r\n")
	if err != nil {
		return struct{}{}, err
	}
	// There is room for the whole response, since closing with bytes unread would reset the connection.
	_, err = conn.Read(make([]byte, 256))
	return struct{}{}, err
}
