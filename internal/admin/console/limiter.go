package console

import (
	"net/netip"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

const (
	// After freeTries wrong sign-ins in a row, the next must wait a second. The wait then doubles up to maxWait.
	freeTries = 3
	maxWait   = time.Minute
	// resetAfter is how long a network must go without a try for its count to be cleared.
	resetAfter = 15 * time.Minute
	// maxNetworks is how many networks the limiter remembers.
	maxNetworks = 4096
)

// A signInLimiter slows the sign-ins from a network that keeps getting the token wrong.
type signInLimiter struct {
	mu       sync.Mutex
	failures *simplelru.LRU[netip.Prefix, failures]
}

// failures are one network's tries since its last successful one.
type failures struct {
	count int
	last  time.Time
}

func newSignInLimiter() *signInLimiter {
	// Only a size below one is an error.
	cache, _ := simplelru.NewLRU[netip.Prefix, failures](maxNetworks, nil)
	return &signInLimiter{failures: cache}
}

// admit returns how long remoteAddr must still wait, or zero if it may try now. A try that is admitted
// counts as a failure until reset is called, so that making many at once gains nothing.
func (l *signInLimiter) admit(remoteAddr string, now time.Time) time.Duration {
	network := networkOf(remoteAddr)
	l.mu.Lock()
	defer l.mu.Unlock()
	past, _ := l.failures.Get(network)
	elapsed := now.Sub(past.last)
	if elapsed > resetAfter {
		past.count = 0
	}
	if past.count >= freeTries {
		// The shift is bounded so that it cannot overflow.
		doublings := min(past.count-freeTries, 8)
		wait := min(time.Second<<doublings, maxWait)
		if elapsed < wait {
			return wait - elapsed
		}
	}
	l.failures.Add(network, failures{count: past.count + 1, last: now})
	return 0
}

// reset clears the count of remoteAddr's network, after a successful sign-in.
func (l *signInLimiter) reset(remoteAddr string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.failures.Remove(networkOf(remoteAddr))
}

// networkOf returns an IPv4 address as it is. For IPv6 it returns the /64, because one machine can use every
// address in that. All addresses that cannot be parsed count as one network.
func networkOf(remoteAddr string) netip.Prefix {
	peer, _ := netip.ParseAddrPort(remoteAddr)
	address := peer.Addr().Unmap()
	prefix, _ := address.Prefix(min(address.BitLen(), 64))
	return prefix
}
