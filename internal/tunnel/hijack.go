package tunnel

import (
	"bytes"
	"errors"
	"io"
	"net"
	"net/http"
)

// A hijacked connection has been taken from the server, with the bytes that the server had read ahead.
type hijacked struct {
	net.Conn
	early []byte
	user  string
}

// establish tells the client that its tunnel stands.
func establish(w http.ResponseWriter) (*hijacked, error) {
	conn, buffered, err := http.NewResponseController(w).Hijack()
	if err != nil {
		return nil, err
	}
	early, _ := buffered.Peek(buffered.Reader.Buffered())
	if _, err := io.WriteString(conn, "HTTP/1.1 200 Connection established\r\n\r\n"); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return &hijacked{Conn: conn, early: bytes.Clone(early)}, nil
}

func (c *hijacked) Read(p []byte) (int, error) {
	if len(c.early) == 0 {
		return c.Conn.Read(p)
	}
	n := copy(p, c.early)
	c.early = c.early[n:]
	return n, nil
}

// CloseWrite passes on the end of one direction.
func (c *hijacked) CloseWrite() error { return closeWrite(c.Conn) }

func closeWrite(conn net.Conn) error {
	if half, ok := conn.(interface{ CloseWrite() error }); ok {
		return half.CloseWrite()
	}
	return conn.Close()
}
