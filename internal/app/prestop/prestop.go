// Package prestop is how "harvest-proxy prestop" tells the running proxy that its pod is terminating.
//
// It uses an abstract Unix socket, which only Linux has. Such a socket needs no writable folder, and exists only in
// its network namespace. Unlike an HTTP route, it cannot be reached through a mesh, an ingress or a browser.
package prestop

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"harvest-proxy/internal/settings"
)

const (
	request  = "prestop\n"
	response = "ok\n"
	// timeout bounds one exchange, on either side.
	timeout = 10 * time.Second
	// acceptPause follows a failure to accept, such as a lack of file descriptors.
	acceptPause = 100 * time.Millisecond
)

// ErrUnsupported is what Listen and Call return on any system but Linux.
var ErrUnsupported = errors.New("prestop works only on Linux")

// socketName is made from the operations port's address, which tells the proxies of one machine apart.
func socketName(ops settings.Address) string { return "@harvest-proxy/prestop/" + ops.Local() }

// Listen opens the socket of the proxy whose operations port is at ops.
func Listen(ops settings.Address) (net.Listener, error) {
	if !supported {
		return nil, ErrUnsupported
	}
	return net.Listen("unix", socketName(ops))
}

// Serve calls stop for each Call, which returns only after stop has. It runs until listener is closed.
func Serve(listener net.Listener, stop func()) {
	for {
		conn, err := listener.Accept()
		switch {
		case errors.Is(err, net.ErrClosed):
			return
		case err != nil:
			time.Sleep(acceptPause)
		default:
			go respond(conn, stop)
		}
	}
}

// respond reports no error, since the caller fails if it gets no response.
func respond(conn net.Conn, stop func()) {
	defer func() { _ = conn.Close() }()
	_ = conn.SetDeadline(time.Now().Add(timeout))
	err := expect(conn, request)
	if err != nil || !trusted(conn) {
		return
	}
	stop()
	_, _ = io.WriteString(conn, response)
}

// Call tells the proxy whose operations port is at ops, and waits until it has acted.
func Call(ctx context.Context, ops settings.Address) error {
	if !supported {
		return ErrUnsupported
	}
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	conn, err := new(net.Dialer).DialContext(ctx, "unix", socketName(ops))
	if err != nil {
		return fmt.Errorf("no proxy runs here with this PROXY_OPS_LISTEN: %w", err)
	}
	// The end of ctx closes the connection, whether it is the timeout, an interrupt or the return.
	context.AfterFunc(ctx, func() { _ = conn.Close() })

	_, err = io.WriteString(conn, request)
	if err == nil {
		err = expect(conn, response)
	}
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil:
		return fmt.Errorf("the proxy has not responded: %w", ctx.Err())
	default:
		return fmt.Errorf("the proxy has not confirmed; it accepts only its own user and root: %w", err)
	}
}

// expect reads message from r, and fails if anything else comes.
func expect(r io.Reader, message string) error {
	got := make([]byte, len(message))
	_, err := io.ReadFull(r, got)
	if err == nil && string(got) != message {
		return errors.New("unexpected message")
	}
	return err
}
