//go:build linux

package bench

import (
	"bytes"
	"net"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// relay returns an address that passes connections on to target, with each byte
// held back by delay in both directions. It does not limit bandwidth.
func (b *bench) relay(target string, delay time.Duration) (address string) {
	listener := testrig.Must(net.Listen("tcp", "127.0.0.1:0"))
	b.Cleanup(func() { _ = listener.Close() })
	go func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			far, err := net.Dial("tcp", target)
			if err != nil {
				_ = near.Close()
				return
			}
			go delayed(far, near, delay)
			go delayed(near, far, delay)
		}
	}()
	return listener.Addr().String()
}

// delayed copies until from ends, and then closes to.
func delayed(to, from net.Conn, delay time.Duration) {
	type chunk struct {
		due  time.Time
		data []byte
	}
	chunks := make(chan chunk, 4096)
	go func() {
		defer close(chunks)
		for buffer := make([]byte, 64<<10); ; {
			n, err := from.Read(buffer)
			if err != nil {
				return
			}
			chunks <- chunk{time.Now().Add(delay), bytes.Clone(buffer[:n])}
		}
	}()
	for c := range chunks {
		time.Sleep(time.Until(c.due))
		// After a failure the other direction ends too, and with it this one.
		_, _ = to.Write(c.data)
	}
	_ = to.Close()
}
