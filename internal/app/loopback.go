package app

import (
	"errors"
	"net"
	"strconv"
	"sync"
	"syscall"

	"harvest-proxy/internal/settings"
)

// listen takes "localhost" to mean both loopbacks, since a client may resolve it to either.
func (a *App) listen(address settings.Address) (net.Listener, error) {
	first, err := net.Listen("tcp", address.Socket())
	if err != nil || !address.BothLoopbacks() {
		return first, err
	}
	second, err := net.Listen("tcp", net.JoinHostPort("::1", strconv.Itoa(first.Addr().(*net.TCPAddr).Port)))
	if err != nil {
		// Any other error means that this machine has no IPv6.
		if errors.Is(err, syscall.EADDRINUSE) {
			a.Log.Warn("another program has this port on ::1, and gets the clients that resolve localhost to that", "address", string(address))
		}
		return first, nil
	}
	both := &twoListeners{Listener: first, second: second, accepted: make(chan accepted), closed: make(chan struct{})}
	go both.feed(first)
	go both.feed(second)
	return both, nil
}

// twoListeners accepts from both, and has the first one's address.
type twoListeners struct {
	net.Listener
	second   net.Listener
	accepted chan accepted
	closed   chan struct{}
	closing  sync.Once
}

type accepted struct {
	conn net.Conn
	err  error
}

func (l *twoListeners) feed(from net.Listener) {
	for {
		conn, err := from.Accept()
		select {
		case l.accepted <- accepted{conn, err}:
		case <-l.closed:
			if err == nil {
				_ = conn.Close()
			}
			return
		}
	}
}

func (l *twoListeners) Accept() (net.Conn, error) {
	select {
	case next := <-l.accepted:
		return next.conn, next.err
	case <-l.closed:
		return nil, net.ErrClosed
	}
}

func (l *twoListeners) Close() error {
	l.closing.Do(func() { close(l.closed) })
	return errors.Join(l.Listener.Close(), l.second.Close())
}
