package console

import (
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// After freeTries wrong ones in a row, the wait before each next doubles from a second to longestWait.
	freeTries   = 3
	longestWait = time.Minute
	// forgiveAfter is the quiet spell that clears an address's count.
	forgiveAfter = 15 * time.Minute
)

// tries slows the sign-ins from an address that keeps getting the token wrong.
type tries struct {
	mu   sync.Mutex
	from *simplelru.LRU[netip.Prefix, streak]
}

// A streak is the tries since the last right one.
type streak struct {
	count int
	last  time.Time
}

func newTries() *tries {
	// Only a size below one is an error.
	from, _ := simplelru.NewLRU[netip.Prefix, streak](4096, nil)
	return &tries{from: from}
}

// take returns how long remote must still wait. If that is no time, it counts a
// try as wrong until forget is called, so that simultaneous ones gain nothing.
func (t *tries) take(remote string, now time.Time) time.Duration {
	t.mu.Lock()
	defer t.mu.Unlock()
	s, _ := t.from.Get(network(remote))
	since := now.Sub(s.last)
	if since > forgiveAfter {
		s.count = 0
	}
	if s.count >= freeTries {
		if wait := min(time.Second<<min(s.count-freeTries, 8), longestWait) - since; wait > 0 {
			return wait
		}
	}
	t.from.Add(network(remote), streak{s.count + 1, now})
	return 0
}

func (t *tries) forget(remote string) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.from.Remove(network(remote))
}

// network is an IPv4 address, or the /64 of which one IPv6 machine can use all. What cannot be read counts as one.
func network(remote string) netip.Prefix {
	peer, _ := netip.ParseAddrPort(remote)
	address := peer.Addr().Unmap()
	prefix, _ := address.Prefix(min(address.BitLen(), 64))
	return prefix
}
