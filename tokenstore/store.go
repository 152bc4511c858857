package tokenstore

import (
	"context"
	"errors"
	"log/slog"
	"time"

	"github.com/redis/go-redis/v9"
	"golang.org/x/oauth2"

	"harvest-proxy/internal/base/collectors"
	"harvest-proxy/internal/base/naming"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/cache"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/keyuse"
	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/metrics"
)

// Config is what a Store is made from. Only Redis is required.
type Config struct {
	// Redis must honour context deadlines (ContextTimeoutEnabled) and read
	// from primaries only. The Store does not close it.
	Redis redis.UniversalClient
	// KeyPrefix starts every Redis key. It must hold no braces, which Redis Cluster reads as a hash tag.
	KeyPrefix string
	// WaitReplicas is how many replicas must acknowledge a grant before it
	// counts as saved.
	WaitReplicas int
	// Keys are 32-byte AES keys. The first encrypts, and all decrypt. With none, or
	// a nil first one, records are written unencrypted.
	Keys [][]byte

	// Refresh spends a refresh token, in exactly one request. It reports a
	// refusal as an *oauth2.RetrieveError, and its errors must hold no secret.
	// Any failure but a refusal, a 429 or a failed dial counts as one that may
	// have used the token up. After such failures the Store may call it with a
	// made-up token, to see whether the endpoint has recovered.
	// If nil, this Store leaves refreshing to other processes.
	Refresh func(ctx context.Context, refreshToken string) (*oauth2.Token, error)
	// Accounts lists the accounts that an access token reaches. It reports a
	// rejected token as an *oauth2.RetrieveError. If nil, none are looked up, and
	// the Store cannot tell when a token that has no refresh token is revoked.
	Accounts func(ctx context.Context, accessToken string) ([]string, error)
	// Identify says whose an access token is. account is the grant's, and may be empty.
	// It is called after the refresh of a grant whose login is not known. If nil, none is looked up.
	Identify func(ctx context.Context, accessToken, account string) (Login, error)

	// RefreshAhead is how long before its expiry a token is refreshed, though
	// never before half its life has passed. Zero or less refreshes it when it expires.
	RefreshAhead time.Duration
	// CacheTTL is how long a grant is used without asking Redis. Zero or less asks every time.
	CacheTTL time.Duration

	// Metrics and Log may be nil, to report nothing.
	Metrics *metrics.Metrics
	Log     *slog.Logger
}

// A Store is one process's view of the grants. It is safe for concurrent use. From when
// it first holds a grant until [Store.Close], it watches Redis and writes back what that loses.
type Store struct {
	parts *store.Parts
	codec grant.Codec
	guard *keyuse.Guard
}

// New returns a Store, or an error if cfg is invalid. It makes no call to Redis.
func New(cfg Config) (*Store, error) {
	return newAdjusted(cfg, func(*store.Config) {})
}

// newAdjusted is New with a hook by which a test can replace the clock, the DB or a size.
func newAdjusted(cfg Config, adjust func(*store.Config)) (*Store, error) {
	if cfg.Redis == nil {
		return nil, errors.New("tokenstore: Config.Redis is required")
	}
	if !naming.ValidKeyPrefix(cfg.KeyPrefix) {
		return nil, errors.New("tokenstore: Config.KeyPrefix " + naming.KeyPrefixRule)
	}
	codec, err := grant.NewCodec(cfg.Keys)
	if err != nil {
		return nil, err
	}
	partsConfig := cfg.forParts(codec)
	adjust(&partsConfig)
	parts, err := store.New(partsConfig)
	if err != nil {
		return nil, err
	}
	// A DB that a test has put in the place of Redis may hold no reports.
	reports, _ := partsConfig.DB.(keyuse.ReportDB)
	guard := keyuse.NewGuard(parts.Records, partsConfig.DB, codec, reports)
	return &Store{parts: parts, codec: codec, guard: guard}, nil
}

// forParts fills in the defaults, and translates cfg for parts that run on Redis and in real time.
func (cfg Config) forParts(codec grant.Codec) store.Config {
	cfg.Metrics = collectors.Complete(cfg.Metrics)
	if cfg.Log == nil {
		cfg.Log = slog.New(slog.DiscardHandler)
	}
	db := redisdb.New(redisdb.Config{
		Redis:        cfg.Redis,
		Prefix:       cfg.KeyPrefix,
		WaitReplicas: cfg.WaitReplicas,
		Errors:       cfg.Metrics.StoreErrors,
	})
	partsConfig := store.Config{
		DB:             db,
		Sched:          sched.Real{},
		Codec:          codec,
		CacheSize:      cache.MaxGrants,
		WatchBatchSize: upkeep.WatchBatchSize,
		Accounts:       cfg.Accounts,
		RefreshAhead:   max(0, cfg.RefreshAhead),
		CacheTTL:       cfg.CacheTTL,
		Metrics:        cfg.Metrics,
		Log:            cfg.Log,
	}
	if cfg.Refresh != nil {
		partsConfig.Refresh = func(ctx context.Context, refreshToken secret.Value) grant.Response {
			token, err := cfg.Refresh(ctx, refreshToken.Reveal())
			return responseOf(token, err)
		}
	}
	if cfg.Identify != nil {
		partsConfig.Identify = func(ctx context.Context, accessToken secret.Value, account string) (grant.Login, error) {
			login, err := cfg.Identify(ctx, accessToken.Reveal(), account)
			return login.sanitized(), err
		}
	}
	return partsConfig
}

// Drain makes the Store spend no more refresh tokens, for a process that may not live
// to save the next. It still reads, and uses the tokens that other processes refresh.
func (s *Store) Drain() { s.parts.Refresher.Drain() }

// Close starts no more refreshes, and waits until those under way are saved and
// what Redis has lost is written back, or until ctx ends. Its error names the users
// whose new tokens may then be lost.
func (s *Store) Close(ctx context.Context) error { return s.parts.Close(ctx) }
