package tokenstore

import (
	"context"
	"crypto/rand"
	"time"
)

// The results of take.lua.
const (
	leaseRefused = 0
	leaseTaken   = 1
	leaseRenewed = 2
)

// A lease is one owner's claim on a key. It only keeps pods from doing the same
// work: no save depends on still holding one.
type lease struct {
	store      *Store
	key, owner string
	life       time.Duration
}

func (s *Store) newLease(key string, life time.Duration) lease {
	return lease{store: s, key: key, owner: rand.Text(), life: life}
}

func (l lease) take(ctx context.Context) (int, error) {
	return ask(ctx, l.store, func(ctx context.Context) (int, error) {
		return takeScript.Run(ctx, l.store.cfg.Redis, []string{l.key}, l.owner, l.life.Milliseconds()).Int()
	})
}

// renew keeps the lease until ctx ends. A lease thus outlasts a slow token call,
// yet soon frees itself from a pod that was killed.
func (l lease) renew(ctx context.Context) {
	for sleep(ctx, l.life/5) {
		// A renewal that fails is made up for by the next.
		_, _ = l.take(l.store.alive)
	}
}

func (l lease) release() {
	// If this fails, the lease runs out by itself.
	_, _ = ask(l.store.alive, l.store, func(ctx context.Context) (int, error) {
		return releaseScript.Run(ctx, l.store.cfg.Redis, []string{l.key}, l.owner).Int()
	})
}
