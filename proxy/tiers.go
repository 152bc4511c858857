package proxy

import (
	"context"
	"net/http"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/harvest"
)

// A tier is a transport to Harvest with a certain HTTP/2 stream window.
//
// A response moves at most one window per round trip, so a page needs a wide one.
// But a client that does not read costs a whole window of memory, and net/http
// sets the window for a connection, not for a request. Each tier therefore has
// its own connections, and only so many requests at a time get the wider ones.
type tier struct {
	window int
	// capacity is how many requests the tier takes. The last tier takes any number.
	capacity int64
	inUse    atomic.Int64

	transport http.RoundTripper
	dials     dialLimiter
}

// tiers are in order of preference.
type tiers []*tier

// newTiers returns tiers whose windows add up to 92 MiB for the 1,024 requests that a pod admits.
// If transport is nil, each gets connections of its own.
func newTiers(transport http.RoundTripper) tiers {
	all := tiers{
		// This window is twice the size of a full page in gzip.
		{window: 512 << 10, capacity: 96},
		{window: 128 << 10, capacity: 160},
		{window: 32 << 10},
	}
	for _, t := range all {
		if transport != nil {
			t.transport = transport
			continue
		}
		own := harvest.NewTransport()
		own.HTTP2.MaxReceiveBufferPerStream = t.window
		t.transport = own
		t.dials = make(dialLimiter, maxDialing)
	}
	return all
}

// acquire returns the widest tier that has room. The tier must be released.
func (all tiers) acquire() *tier {
	for _, t := range all[:len(all)-1] {
		inUse := t.inUse.Add(1)
		if inUse <= t.capacity {
			return t
		}
		t.release()
	}
	last := all[len(all)-1]
	last.inUse.Add(1)
	return last
}

func (t *tier) release() {
	t.inUse.Add(-1)
}

const (
	maxDialing = 16
	// maxDialWait bounds the wait for the dial limiter, since a connection can take long to fail.
	maxDialWait = time.Second
)

// A dialLimiter bounds how many requests look for a connection at a time. net/http opens a connection
// for each request that finds none free, though over HTTP/2 one would carry hundreds, so a burst would
// otherwise pay for a handshake for each request. A nil dialLimiter sets no limit.
type dialLimiter chan struct{}

// acquire reports whether the request has got a place, which it must then release. It goes on either way.
func (l dialLimiter) acquire(ctx context.Context) bool {
	if l == nil {
		return false
	}
	// The usual case needs no timer.
	select {
	case l <- struct{}{}:
		return true
	default:
	}
	select {
	case l <- struct{}{}:
		return true
	case <-ctx.Done():
		return false
	case <-time.After(maxDialWait):
		return false
	}
}

func (l dialLimiter) release() {
	<-l
}
