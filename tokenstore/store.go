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
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/oauth2"

	"harvest-proxy/internal/collectors"
	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/upkeep"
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
	// Any failure but a refusal, a 429 or a failed dial counts as one that may
	// have used the token up. A probe may call it with a made-up token.
	// If nil, this Store leaves refreshing to others.
	Refresh func(ctx context.Context, refreshToken string) (*oauth2.Token, error)
	// Accounts lists the accounts that an access token reaches. It reports a
	// rejected token as an *oauth2.RetrieveError. If nil, none are looked up,
	// and a revoked token that has no refresh token is not marked.
	Accounts func(ctx context.Context, accessToken string) ([]string, error)
	// Identify says whose an access token is. account is the grant's, and may be empty.
	// It is called after the refresh of a grant whose login is not known. If nil, none is looked up.
	Identify func(ctx context.Context, accessToken, account string) (Login, error)

	// RefreshAhead is how long before its expiry a token is refreshed, though
	// never before half its life has passed.
	RefreshAhead time.Duration
	// CacheTTL is how long a grant is used without asking Redis. Zero asks every time.
	CacheTTL time.Duration

	// Metrics and Log may be nil, to report nothing.
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// A Store is one process's view of the grants. It is safe for concurrent use.
type Store struct {
	parts *store.Parts
	codec grant.Codec
}

// New returns a Store. It makes no call to Redis.
func New(cfg Config) (*Store, error) { return open(cfg, func(*store.Config) {}) }

// open lets a test adjust what the parts are made from.
func open(cfg Config, adjust func(*store.Config)) (*Store, error) {
	if cfg.Redis == nil {
		return nil, errors.New("tokenstore: Config.Redis is required")
	}
	cfg.Metrics = collectors.Complete(cfg.Metrics)
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	codec, err := grant.NewCodec(cfg.Keys)
	if err != nil {
		return nil, err
	}
	wiring := store.Config{
		DB:    redisdb.New(redisdb.Config{Redis: cfg.Redis, Prefix: cfg.KeyPrefix, WaitReplicas: cfg.WaitReplicas, Errors: cfg.Metrics.StoreErrors}),
		Sched: sched.Real{}, Codec: codec, Accounts: cfg.Accounts,
		RefreshAhead: cfg.RefreshAhead, CacheTTL: cfg.CacheTTL, CacheSize: cache.Size, RoundSize: upkeep.RoundSize,
		Metrics: cfg.Metrics, Log: cfg.Log,
	}
	if refresh := cfg.Refresh; refresh != nil {
		wiring.Refresh = func(ctx context.Context, token secret.Value) grant.Reply {
			return replyOf(refresh(ctx, token.Reveal()))
		}
	}
	if identify := cfg.Identify; identify != nil {
		wiring.Identify = func(ctx context.Context, token secret.Value, account string) (grant.Login, error) {
			login, err := identify(ctx, token.Reveal(), account)
			return login.stored(), err
		}
	}
	adjust(&wiring)
	parts, err := store.New(wiring)
	if err != nil {
		return nil, err
	}
	return &Store{parts, codec}, nil
}

// SetKeys replaces Config.Keys in a Store that is in use. If a key is bad, the old ones stay.
func (s *Store) SetKeys(keys [][]byte) error { return s.codec.SetKeys(keys) }

// Sweep refreshes due grants that no request has asked for, about every
// interval, until ctx ends. The pods that run it share the work, and one of
// them also makes the repair scan. From its start until Close, the Store also
// writes back what Redis has lost of the grants that it holds.
func (s *Store) Sweep(ctx context.Context, interval time.Duration) { s.parts.Upkeep(ctx, interval) }

// An Event says that a grant has come to need reauthorization.
type Event struct {
	// ID is the same on every try, from whichever pod.
	ID    string
	At    time.Time
	Grant Status
}

// Announce has deliver tell of each grant that comes to need reauthorization,
// until ctx ends. The events wait in Redis, so that one pod takes each, and
// none is lost with a pod. Those of other processes are looked for every interval.
func (s *Store) Announce(ctx context.Context, interval time.Duration, deliver func(context.Context, Event) error) {
	announcer := upkeep.Announcer{Tools: s.parts.Tools, Interval: interval}
	announcer.Deliver = func(ctx context.Context, id, user string, marked *grant.Record) error {
		return deliver(ctx, Event{ID: id, At: marked.MarkedAt, Grant: s.status(user, marked)})
	}
	announcer.Run(ctx)
}

// Rekey rewrites under the first key every record that is not yet, and returns
// how many that was. It tells skipped of each record that it cannot read. It is
// safe beside running pods, and can be run again after an interruption.
func (s *Store) Rekey(ctx context.Context, skipped func(user string, why error)) (rewritten int, err error) {
	return upkeep.Rekey(ctx, s.parts.Records, skipped)
}

// Drain makes the Store spend no more refresh tokens, for a process that may
// not live to save the next. It still reads, and follows other pods' refreshes.
func (s *Store) Drain() { s.parts.Refresher.Drain() }

// Close starts no more refreshes, and waits until those under way are saved and
// what Redis has lost is written back, or until ctx ends. Its error names the users
// whose new tokens may then be lost.
func (s *Store) Close(ctx context.Context) error { return s.parts.Close(ctx) }
