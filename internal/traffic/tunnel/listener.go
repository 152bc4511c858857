package tunnel

import (
	"net"
	"sync"
)

// A connListener is a net.Listener for connections that are already open.
// An http.Server has no other way to take a connection.
type connListener struct {
	conns     chan net.Conn
	closed    chan struct{}
	closeOnce sync.Once
}

func newConnListener() *connListener {
	return &connListener{conns: make(chan net.Conn), closed: make(chan struct{})}
}

// deliver waits for Accept to take conn. If the listener is closed first, it closes conn.
func (l *connListener) deliver(conn net.Conn) {
	select {
	case l.conns <- conn:
	case <-l.closed:
		_ = conn.Close()
	}
}

func (l *connListener) Accept() (net.Conn, error) {
	select {
	case conn := <-l.conns:
		return conn, nil
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *connListener) Close() error {
	l.closeOnce.Do(func() { close(l.closed) })
	return nil
}

// Addr returns an address that nothing can dial.
func (l *connListener) Addr() net.Addr { return &net.UnixAddr{Name: "tunnels"} }
