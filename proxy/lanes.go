package proxy

import (
	"net/http"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/harvest"
)

// A lane is a way to Harvest with a certain HTTP/2 stream window.
//
// An answer moves at most one window per round trip, so a page needs a wide one.
// But a caller that does not read costs a whole window of memory, and net/http
// sets the window for a connection, not for a request. Each lane therefore has
// its own connections, and only so many requests at a time get the wider ones.
type lane struct {
	window int
	// room is how many requests the lane takes. The last lane takes any number.
	room int64
	// spaces holds the memory in which its long answers are relayed.
	spaces *spacePool

	transport http.RoundTripper
	taken     atomic.Int64
	// door has a value for each request that is looking for a connection. It is nil for a transport that is not the lane's own.
	door chan struct{}
}

const (
	// net/http opens a connection for each request that finds none free, though over HTTP/2 one
	// would carry hundreds. To save a burst those handshakes, only doorWidth requests look at a time.
	doorWidth = 16
	// doorWait bounds the wait for that, since a connection can take long to fail.
	doorWait = time.Second
)

// awaitDoor reports whether the request has got a place at the door, which it must then give back.
func (l *lane) awaitDoor() bool {
	select {
	case l.door <- struct{}{}:
		return true
	default:
		if l.door == nil {
			return false
		}
	}
	select {
	case l.door <- struct{}{}:
		return true
	case <-time.After(doorWait):
		return false
	}
}

// lanes are in order of preference.
type lanes []*lane

// newLanes returns lanes whose windows add up to 92 MiB for the 1,024 requests
// that a pod admits. transport may be nil, for connections of their own.
func newLanes(transport http.RoundTripper) lanes {
	all := lanes{
		// This is twice the size of a full page in gzip.
		{window: 512 << 10, room: 96, spaces: largeSpaces},
		{window: 128 << 10, room: 160, spaces: leanSpaces},
		{window: 32 << 10, spaces: leanSpaces},
	}
	for _, l := range all {
		if l.transport = transport; transport == nil {
			l.door = make(chan struct{}, doorWidth)
			own := harvest.NewTransport()
			own.HTTP2.MaxReceiveBufferPerStream, l.transport = l.window, own
		}
	}
	return all
}

// enter returns the widest lane that has room. leave must follow.
func (all lanes) enter() *lane {
	for _, l := range all[:len(all)-1] {
		if l.taken.Add(1) <= l.room {
			return l
		}
		l.leave()
	}
	last := all[len(all)-1]
	last.taken.Add(1)
	return last
}

func (l *lane) leave() { l.taken.Add(-1) }
