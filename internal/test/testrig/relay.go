package testrig

import (
	"bytes"
	"net"
	"sync/atomic"
	"testing"
	"time"
)

// A Relay forwards TCP connections to a server, as a load balancer or a host name in front of it would.
type Relay struct {
	Addr   string
	target atomic.Pointer[string]
	// era counts the calls of Sever, and Opened the connections.
	era, Opened atomic.Int64
	// roundTrip is the time that Delay has set.
	roundTrip atomic.Int64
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

// Delay makes the server seem roundTrip away, by holding data back for half of that in each direction.
func (r *Relay) Delay(roundTrip time.Duration) { r.roundTrip.Store(int64(roundTrip)) }

// A packet is data on its way through a Relay.
type packet struct {
	data    []byte
	arrival time.Time
}

func (r *Relay) pass(to, from net.Conn, era int64) {
	// Several packets are under way at once, as on a real network, so a delay does not limit the bandwidth.
	underWay := make(chan packet, 1024)
	defer close(underWay)
	go deliver(to, underWay)
	for buffer := make([]byte, 32<<10); ; {
		n, err := from.Read(buffer)
		if err != nil {
			return
		}
		if era == r.era.Load() {
			oneWay := time.Duration(r.roundTrip.Load()) / 2
			underWay <- packet{data: bytes.Clone(buffer[:n]), arrival: time.Now().Add(oneWay)}
		}
	}
}

// deliver writes each packet at its time of arrival, and closes the connection after the last.
func deliver(to net.Conn, underWay <-chan packet) {
	defer func() { _ = to.Close() }()
	for p := range underWay {
		time.Sleep(time.Until(p.arrival))
		// After a failure the other direction ends too, and with it this one.
		_, _ = to.Write(p.data)
	}
}
