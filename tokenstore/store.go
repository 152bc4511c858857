// Package tokenstore keeps users' grants in Redis and keeps them fresh. Any
// number of processes may share one Redis; docs/refresh.md explains how they
// avoid losing a single-use refresh token between them.
//
// An error about a grant has a method ErrorCode() string, which returns one of
// the proxy's documented error codes. No error holds a token.
package tokenstore

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
	"github.com/redis/go-redis/v9"
	"golang.org/x/oauth2"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"harvest-proxy/metrics"
)

// Config is what a Store is made from.
type Config struct {
	// Redis is required. It must honour context deadlines
	// (ContextTimeoutEnabled) and read from primaries only.
	Redis redis.UniversalClient
	// KeyPrefix starts every Redis key. It must hold no braces.
	KeyPrefix string
	// WaitReplicas is how many replicas must acknowledge a grant before it
	// counts as saved.
	WaitReplicas int
	// Keys are 32-byte AES keys: the first seals, and all open. With none, or
	// a nil first one, records are written unsealed.
	Keys [][]byte

	// Refresh spends a refresh token, in exactly one request. It reports a
	// refusal as an *oauth2.RetrieveError, and its errors must hold no secret.
	// If nil, this Store leaves refreshing to others.
	Refresh func(ctx context.Context, refreshToken string) (*oauth2.Token, error)
	// Accounts lists the accounts that an access token reaches. It reports a
	// rejected token as an *oauth2.RetrieveError. If nil, none are looked up.
	Accounts func(ctx context.Context, accessToken string) ([]string, error)

	// RefreshAhead is how long before its expiry a token is refreshed, though
	// never before half its life has passed.
	RefreshAhead time.Duration
	// CacheTTL is how long a grant is used without asking Redis. Zero asks every time.
	CacheTTL time.Duration

	// Metrics and Log may be nil, to report nothing.
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// timing holds the protocol's durations, so that tests can shrink them.
type timing struct {
	redis       time.Duration // one call to Redis
	tokenCall   time.Duration // generous, because giving up may lose the grant
	lease       time.Duration // from its last renewal
	patience    time.Duration // a request's wait for a refresh; outlasts a dead pod's lease
	poll        time.Duration // the longest pause between looks, and between tries of a save
	coolDown    time.Duration // after a first failed refresh; it doubles from there
	maxCoolDown time.Duration
	forceEvery  time.Duration // between refreshes that a 401 forces
}

var defaultTiming = timing{
	redis:       time.Second,
	tokenCall:   40 * time.Second,
	lease:       15 * time.Second,
	patience:    20 * time.Second,
	poll:        250 * time.Millisecond,
	coolDown:    2 * time.Second,
	maxCoolDown: 5 * time.Minute,
	forceEvery:  30 * time.Second,
}

// A Store is one process's view of the grants. It is safe for concurrent use.
type Store struct {
	cfg    Config
	timing timing
	keys   keyring
	meters meters

	reads, lookups singleflight.Group
	redisDown      atomic.Bool
	draining       atomic.Bool
	// saveRetries keeps unsaved grants from taking up every connection to Redis.
	saveRetries *semaphore.Weighted
	// eventDue wakes Announce.
	eventDue chan struct{}

	// open ends when Close begins, and alive when it returns. Between the two,
	// only work that may hold the last copy of a token goes on.
	open, alive    context.Context
	shut, abandon  context.CancelFunc
	runningFlights sync.WaitGroup

	mu      sync.Mutex
	cache   *simplelru.LRU[string, *entry]
	flights map[string]*flight
}

// New returns a Store. It makes no call to Redis.
func New(cfg Config) (*Store, error) {
	if cfg.Redis == nil {
		return nil, errors.New("tokenstore: Config.Redis is required")
	}
	if cfg.Metrics == nil {
		cfg.Metrics = metrics.New("")
	}
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	keys, err := newKeyring(cfg.Keys)
	if err != nil {
		return nil, err
	}
	cache, err := simplelru.NewLRU[string, *entry](cacheSize, nil)
	if err != nil {
		return nil, err
	}
	cfg.Keys = nil
	s := &Store{
		cfg: cfg, timing: defaultTiming, keys: keys, meters: newMeters(cfg.Metrics),
		cache: cache, flights: map[string]*flight{},
		eventDue: make(chan struct{}, 1), saveRetries: semaphore.NewWeighted(2),
	}
	s.alive, s.abandon = context.WithCancel(context.Background())
	s.open, s.shut = context.WithCancel(s.alive)
	return s, nil
}

// Drain makes the Store spend no more refresh tokens, for a process that may
// not live to save the next. It still reads, and follows other pods' refreshes.
func (s *Store) Drain() { s.draining.Store(true) }

// Close starts no more refreshes, and waits until those under way are saved or
// ctx ends. Its error names the users whose new tokens may then be lost.
func (s *Store) Close(ctx context.Context) error {
	defer s.abandon()
	s.mu.Lock()
	s.shut()
	s.mu.Unlock()

	finished := make(chan struct{})
	go func() {
		s.runningFlights.Wait()
		close(finished)
	}()
	select {
	case <-finished:
	case <-ctx.Done():
	}

	s.mu.Lock()
	defer s.mu.Unlock()
	var users []string
	for user, f := range s.flights {
		if f.spent {
			users = append(users, user)
		}
	}
	if len(users) == 0 {
		return nil
	}
	slices.Sort(users)
	return fmt.Errorf("refreshed grants are unsaved, so these users may have to authorize again: %s", strings.Join(users, ", "))
}

// sleep waits for d, and reports false if ctx ends first.
func sleep(ctx context.Context, d time.Duration) bool {
	select {
	case <-ctx.Done():
		return false
	case <-time.After(d):
		return true
	}
}
