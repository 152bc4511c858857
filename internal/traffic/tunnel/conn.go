package tunnel

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
)

// A tunnelConn is a connection on which a CONNECT has succeeded, with a client or with an egress proxy.
type tunnelConn struct {
	net.Conn
	// readAhead has the tunnel's first bytes, which were buffered along with the HTTP header. Read returns them first.
	readAhead []byte
	// user is the user name in the client's proxy URL. It is set only for a tunnel to Harvest.
	user string
}

// newTunnelConn takes conn over from the reader that has read the HTTP header.
func newTunnelConn(conn net.Conn, reader *bufio.Reader) *tunnelConn {
	// Peeking at what is already buffered cannot fail.
	buffered, _ := reader.Peek(reader.Buffered())
	return &tunnelConn{Conn: conn, readAhead: bytes.Clone(buffered)}
}

// acceptTunnel hijacks the connection of a CONNECT request, and tells the client that its tunnel is open.
func acceptTunnel(w http.ResponseWriter) (*tunnelConn, error) {
	conn, buffers, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil, err
	}
	_, err = io.WriteString(conn, "HTTP/1.1 200 Connection established\r\n\r\n")
	if err != nil {
		closeErr := conn.Close()
		return nil, errors.Join(err, closeErr)
	}
	return newTunnelConn(conn, buffers.Reader), nil
}

func (c *tunnelConn) Read(p []byte) (int, error) {
	if len(c.readAhead) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.readAhead)
	c.readAhead = c.readAhead[n:]
	return n, nil
}

// CloseWrite half-closes the underlying connection.
func (c *tunnelConn) CloseWrite() error { return closeWrite(c.Conn) }

// closeWrite tells conn's peer that no more will be written. If conn cannot be half-closed, it is closed.
func closeWrite(conn net.Conn) error {
	if halfCloser, ok := conn.(interface{ CloseWrite() error }); ok {
		return halfCloser.CloseWrite()
	}
	return conn.Close()
}
