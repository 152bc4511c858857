package tokenstore

import (
	"context"
	"fmt"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/oauth2"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/test/testrig"
)

// claimCounter counts the looks for due grants and events.
type claimCounter struct {
	store.DB
	claims *atomic.Int64
}

func (c claimCounter) Claim(ctx context.Context, q records.Queue, cutoff, until time.Time, limit int) ([]string, error) {
	c.claims.Add(1)
	return c.DB.Claim(ctx, q, cutoff, until, limit)
}

func TestNoIntervalMakesABackgroundJobSpinOrOutliveItsContext(t *testing.T) {
	r := testrig.AnyRedis(t)
	jobs := map[string]func(*Store, context.Context, time.Duration){
		"Sweep": (*Store).Sweep,
		"Announce": func(s *Store, ctx context.Context, interval time.Duration) {
			s.Announce(ctx, interval, func(context.Context, Event) error { return nil })
		},
	}
	for name, run := range jobs {
		for _, c := range []struct{ interval, shortestPause time.Duration }{
			{0, 20 * time.Second},
			{-time.Second, 20 * time.Second},
			{time.Nanosecond, 7 * time.Millisecond},
			{1 << 62, time.Hour},
		} {
			t.Run(fmt.Sprint(name, " every ", c.interval), func(t *testing.T) {
				var claims atomic.Int64
				s := newStore(t, r.Client, nil, nil, func(cfg *store.Config) { cfg.DB = claimCounter{DB: cfg.DB, claims: &claims} })
				ctx, cancel := context.WithCancel(t.Context())
				began := time.Now()
				returned := make(chan struct{})
				go func() {
					defer close(returned)
					run(s, ctx, c.interval)
				}()
				testrig.Eventually(t, "the job has looked for work", func() bool { return claims.Load() > 0 })
				// A job that spins makes many more calls in this time.
				time.Sleep(30 * time.Millisecond)
				cancel()
				select {
				case <-returned:
				case <-time.After(10 * time.Second):
					t.Error("the job goes on after its context has ended")
				}
				if got, most := claims.Load(), 1+int64(time.Since(began)/c.shortestPause); got > most {
					t.Errorf("it looked for work %d times, want at most %d", got, most)
				}
			})
		}
	}
}

func TestNegativeRefreshAheadDoesNotDelayTheRefreshOfAnExpiredToken(t *testing.T) {
	h := startHarvest(t, fake.Options{})
	s := newStore(t, testrig.AnyRedis(t).Client, h, func(cfg *Config) { cfg.RefreshAhead = -time.Hour })
	expired := &oauth2.Token{
		AccessToken:  "expired",
		RefreshToken: h.Authorize("alice").RefreshToken,
		Expiry:       time.Now().Add(-time.Minute),
	}
	mustPut(t, s, "alice", testrig.Must(NewGrant(expired, "")))
	if token, _, err := s.Token(t.Context(), "alice"); err != nil || token == "expired" {
		t.Errorf("got %q, %v", token, err)
	}
}
