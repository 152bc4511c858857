package app

import (
	"context"
	"errors"
	"net/http"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/traffic/inbound"
)

// podNetworkTimeout is how long a process in a Kubernetes pod waits for its first response from Redis. A network policy
// admits a new pod only once its controller has learned the pod's address, and that can be seconds after the
// containers have started.
const podNetworkTimeout = 20 * time.Second

// ConnectToRedis prepares a command's first call to Redis. If it fails, so does that call, which reports why.
func (a *App) ConnectToRedis(ctx context.Context) {
	a.AwaitPodNetwork(ctx)
	a.discoverRedisNodes(ctx)
}

// AwaitPodNetwork returns once Redis responds, or after podNetworkTimeout. Outside a pod it returns at once.
func (a *App) AwaitPodNetwork(ctx context.Context) {
	if !a.Settings.InPod() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, podNetworkTimeout)
	defer cancel()
	if a.redisResponds(ctx) {
		return
	}
	a.Log.Info("waiting for Redis, since a network policy can take seconds to admit a new pod",
		"seconds", podNetworkTimeout.Seconds())
	for !a.redisResponds(ctx) {
		select {
		case <-ctx.Done():
			return
		case <-time.After(100 * time.Millisecond):
		}
	}
}

// redisResponds counts a refusal as a response, since waiting would not mend a wrong password.
func (a *App) redisResponds(ctx context.Context) bool {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	err := a.redis.Ping(ctx).Err()
	_, fromRedis := errors.AsType[redis.Error](err)
	return err == nil || fromRedis
}

// discoverRedisNodes gives the client of a Redis Cluster time to learn its nodes. Otherwise the first call
// would have to, and a frozen node that is asked first would use up that call's whole timeout.
func (a *App) discoverRedisNodes(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	// If this fails, so does the next call, which reports why.
	_, _ = redisconn.Primaries(ctx, a.redis)
}

// awaitNetwork returns once the server's wait for the pod's network is over, or ctx has ended.
func (s *Server) awaitNetwork(ctx context.Context) {
	select {
	case <-s.networkAwaited:
	case <-ctx.Done():
	}
}

// afterNetwork makes requests wait for the pod's network, so that an application's first call does not fail.
func (s *Server) afterNetwork(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		began := time.Now()
		s.awaitNetwork(r.Context())
		next.ServeHTTP(w, inbound.AfterWait(r, began))
	})
}
