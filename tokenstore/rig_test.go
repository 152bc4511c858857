package tokenstore

import (
	"bytes"
	"context"
	"encoding/json"
	"os"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/harvest"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/internal/test/testrig"
)

var testKey = bytes.Repeat([]byte{7}, 32)

// newStore returns a Store that refreshes at the fake Harvest, if there is one.
func newStore(t *testing.T, client redis.UniversalClient, h *fake.Harvest, change func(*Config), adjust ...func(*store.Config)) *Store {
	t.Helper()
	cfg := Config{Redis: client, KeyPrefix: "harvest:", RefreshAhead: 4 * time.Hour}
	if h != nil {
		version, _ := harvest.APIVersionNamed("v2")
		oauth := &harvest.Client{
			APIVersion: version, AuthURL: h.AuthURL,
			Application: func() harvest.Application {
				return harvest.Application{ID: h.ClientID, Secret: secret.New(h.ClientSecret)}
			},
			UserAgent: "test", Transport: harvest.NewTransport(),
		}
		cfg.Refresh, cfg.Accounts = oauth.Refresh, oauth.AccountIDs
	}
	if change != nil {
		change(&cfg)
	}
	s := testrig.Must(newAdjusted(cfg, func(wiring *store.Config) {
		for _, each := range adjust {
			each(wiring)
		}
	}))
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), 10*time.Second)
		defer cancel()
		if err := s.Close(ctx); err != nil {
			t.Error(err)
		}
	})
	return s
}

func startHarvest(t *testing.T, options fake.Options) *fake.Harvest {
	h := fake.Start(options)
	t.Cleanup(h.Close)
	return h
}

func grantOf(tokens fake.Tokens) Grant {
	return testrig.Must(ParseGrant(testrig.Must(json.Marshal(tokens))))
}

func mustPut(t *testing.T, s *Store, user string, g Grant) {
	t.Helper()
	if _, err := s.Put(t.Context(), user, g); err != nil {
		t.Fatal(err)
	}
}

// A hook runs around each command that a client sends.
type hook func(ctx context.Context, cmd redis.Cmder, send redis.ProcessHook) error

func (hook) DialHook(next redis.DialHook) redis.DialHook { return next }

func (hook) ProcessPipelineHook(next redis.ProcessPipelineHook) redis.ProcessPipelineHook {
	return next
}

func (h hook) ProcessHook(next redis.ProcessHook) redis.ProcessHook {
	return func(ctx context.Context, cmd redis.Cmder) error { return h(ctx, cmd, next) }
}

func script(name string) *redis.Script {
	return redis.NewScript(string(testrig.Must(os.ReadFile("../internal/store/redisdb/lua/" + name + ".lua"))))
}

var swapScript, lookScript = script("swap"), script("read")

func runs(cmd redis.Cmder, script *redis.Script) bool {
	return cmd.Name() == "evalsha" && cmd.Args()[1] == script.Hash()
}

func tokensOf(access, refresh string) Grant {
	return Grant{grant.Tokens{Access: secret.New(access), Refresh: secret.New(refresh)}}
}

func sweepOnce(t *testing.T, s *Store) error {
	sweeper := upkeep.Sweeper{Deps: s.parts.Deps, Refresher: s.parts.Refresher}
	defer sweeper.Wait()
	return sweeper.Once(t.Context())
}

// hurried makes the Store's waits and leases pass so many times faster. Its timeouts stay as they are.
func hurried(times time.Duration) func(*store.Config) {
	return func(cfg *store.Config) {
		cfg.Sched, cfg.DB = fastTime{times: times, began: time.Now()}, shortLeases{cfg.DB, times}
	}
}

type fastTime struct {
	sched.Real
	times time.Duration
	began time.Time
}

func (f fastTime) Now() time.Time        { return f.began.Add(f.Uptime()) }
func (f fastTime) Uptime() time.Duration { return time.Since(f.began) * f.times }

func (f fastTime) Wait(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool {
	return f.Real.Wait(ctx, signal, limit/f.times)
}

type shortLeases struct {
	store.DB
	times time.Duration
}

func (s shortLeases) AcquireLease(ctx context.Context, job lease.Job, owner string, life time.Duration) (lease.Status, error) {
	return s.DB.AcquireLease(ctx, job, owner, life/s.times)
}
