package redisconn

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

const (
	// sentinelPingInterval is how long the subscription may be quiet before it is tested.
	sentinelPingInterval = 3 * time.Second
	// sentinelTimeout bounds a search for the primary that no call waits for, and the wait for a ping's response.
	sentinelTimeout = 2 * time.Second
	// resubscribeDelay is the pause after a subscription has failed.
	resubscribeDelay = time.Second
)

var errUnknownPrimary = errors.New("a sentinel does not know this master_name")

// sentinels knows which server the sentinels name as the primary. It keeps to one sentinel for as long as that one
// responds, so that sentinels that disagree for a while do not send connections back and forth.
type sentinels struct {
	options *redis.FailoverOptions

	mu sync.Mutex
	// addresses has first the sentinel that is in use. The slice is replaced, and never changed.
	addresses []string
	primary   string
	// announcements counts the failovers that have been announced.
	announcements int
}

func newSentinels(options *redis.FailoverOptions) *sentinels {
	addresses := slices.Clone(options.SentinelAddrs)
	// Pods should spread over the sentinels.
	rand.Shuffle(len(addresses), func(i, j int) { addresses[i], addresses[j] = addresses[j], addresses[i] })
	return &sentinels{options: options, addresses: addresses}
}

// isPrimary reports whether address is the primary that was named last.
func (s *sentinels) isPrimary(address string) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return address == s.primary
}

// findPrimary asks for the primary's address. The sentinel that responds first is the one in use from then on.
func (s *sentinels) findPrimary(ctx context.Context) (string, error) {
	s.mu.Lock()
	addresses := s.addresses
	announcements := s.announcements
	s.mu.Unlock()

	first, err := hedge(ctx, addresses, s.askForPrimary)
	if err != nil {
		return "", fmt.Errorf("none of the sentinels specified names a primary: %w", err)
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	s.addresses = withFirst(first.from, s.addresses)
	// A failover that was announced meanwhile may be later than the response.
	if s.announcements == announcements {
		s.primary = first.value
	}
	return s.primary, nil
}

func (s *sentinels) askForPrimary(ctx context.Context, address string) (string, error) {
	sentinel := s.connect(ctx, address)
	hostAndPort, err := sentinel.GetMasterAddrByName(ctx, s.options.MasterName).Result()
	if err != nil && !errors.Is(err, redis.Nil) {
		return "", err
	}
	// redis.Nil is not passed on, since the caller would take it to mean that a key does not exist.
	if len(hostAndPort) != 2 {
		return "", errUnknownPrimary
	}
	return net.JoinHostPort(hostAndPort[0], hostAndPort[1]), nil
}

// connect returns a client for one sentinel, which is closed when ctx ends. That also ends a wait for a silent one.
func (s *sentinels) connect(ctx context.Context, address string) *redis.SentinelClient {
	o := s.options
	sentinel := redis.NewSentinelClient(&redis.Options{
		Addr:                     address,
		Dialer:                   o.Dialer,
		Username:                 o.SentinelUsername,
		Password:                 o.SentinelPassword,
		AuthEmptyPassword:        o.SentinelAuthEmptyPassword,
		ClientName:               o.ClientName,
		Protocol:                 o.Protocol,
		DialTimeout:              o.DialTimeout,
		ReadTimeout:              o.ReadTimeout,
		WriteTimeout:             o.WriteTimeout,
		ReadBufferSize:           o.ReadBufferSize,
		WriteBufferSize:          o.WriteBufferSize,
		ContextTimeoutEnabled:    true,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
		// Another sentinel is a better second attempt.
		MaxRetries:    -1,
		DialerRetries: 1,
	})
	context.AfterFunc(ctx, func() { _ = sentinel.Close() })
	return sentinel
}

// watch follows failovers until ctx ends.
func (s *sentinels) watch(ctx context.Context) {
	for {
		s.subscribe(ctx)
		select {
		case <-ctx.Done():
			return
		case <-time.After(resubscribeDelay):
		}
		// This moves on to a sentinel that responds.
		s.checkPrimary(ctx)
	}
}

// checkPrimary is findPrimary for a caller that has no use for its result. A call that needs Redis reports any failure.
func (s *sentinels) checkPrimary(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, sentinelTimeout)
	defer cancel()
	_, _ = s.findPrimary(ctx)
}

// subscribe takes announcements from the sentinel in use, until that one fails or goes silent, or ctx ends.
func (s *sentinels) subscribe(ctx context.Context) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	s.mu.Lock()
	address := s.addresses[0]
	s.mu.Unlock()
	sentinel := s.connect(ctx, address)
	s.discover(ctx, sentinel)
	subscription := sentinel.Subscribe(ctx, "+switch-master")
	defer func() { _ = subscription.Close() }()

	for {
		received, err := subscription.ReceiveTimeout(ctx, sentinelPingInterval)
		if timeout, ok := errors.AsType[net.Error](err); ok && timeout.Timeout() {
			// If the ping cannot be sent, nothing is received either.
			_ = subscription.Ping(ctx)
			received, err = subscription.ReceiveTimeout(ctx, sentinelTimeout)
		}
		if err != nil {
			return
		}
		switch received := received.(type) {
		case *redis.Subscription:
			// A failover may have come before the subscription did.
			s.checkPrimary(ctx)
		case *redis.Message:
			s.recordFailover(address, received.Payload)
		}
	}
}

// discover adds the sentinels that sentinel knows of. If it does not say, those that are known already have to do.
func (s *sentinels) discover(ctx context.Context, sentinel *redis.SentinelClient) {
	others := sentinel.Sentinels(ctx, s.options.MasterName).Val()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, other := range others {
		address := net.JoinHostPort(other["ip"], other["port"])
		if !slices.Contains(s.addresses, address) {
			s.addresses = slices.Concat(s.addresses, []string{address})
		}
	}
}

// recordFailover reads an announcement, which is "NAME OLD_HOST OLD_PORT NEW_HOST NEW_PORT".
func (s *sentinels) recordFailover(from, announcement string) {
	fields := strings.Fields(announcement)
	if len(fields) != 5 || fields[0] != s.options.MasterName {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.primary = net.JoinHostPort(fields[3], fields[4])
	s.announcements++
	// The other sentinels may still name the old primary.
	s.addresses = withFirst(from, s.addresses)
}
