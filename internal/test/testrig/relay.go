package testrig

import (
	"net"
	"sync/atomic"
	"testing"
)

// A Relay forwards TCP connections to a server, as a load balancer or a host name in front of it would.
type Relay struct {
	Addr   string
	target atomic.Pointer[string]
	// era counts the calls of Sever, and Opened the connections.
	era, Opened atomic.Int64
}

// NewRelay passes connections on to target until the test ends.
func NewRelay(t testing.TB, target string) *Relay {
	listener := Must(net.Listen("tcp", "127.0.0.1:0"))
	t.Cleanup(func() { _ = listener.Close() })
	r := &Relay{Addr: listener.Addr().String()}
	r.Point(target)
	go func() {
		for near, err := listener.Accept(); err == nil; near, err = listener.Accept() {
			far, err := net.Dial("tcp", *r.target.Load())
			if err != nil {
				_ = near.Close()
				continue
			}
			r.Opened.Add(1)
			go r.pass(far, near, r.era.Load())
			go r.pass(near, far, r.era.Load())
		}
	}()
	return r
}

// Point sends new connections to target, and leaves the open ones as they are.
func (r *Relay) Point(target string) { r.target.Store(&target) }

// Sever makes the open connections silently discard all that they are sent.
func (r *Relay) Sever() { r.era.Add(1) }

func (r *Relay) pass(to, from net.Conn, era int64) {
	defer func() { _ = to.Close() }()
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if era == r.era.Load() {
			// After a failure the other direction ends too, and with it this one.
			_, _ = to.Write(buffer[:n])
		}
	}
}
