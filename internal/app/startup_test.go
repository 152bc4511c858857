package app

import (
	"context"
	"io"
	"log/slog"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

// failingRedis fails every command with one error, and makes no connection.
type failingRedis struct {
	redis.UniversalClient
	err error
}

func (r failingRedis) Ping(context.Context) *redis.StatusCmd { return redis.NewStatusResult("", r.err) }

func TestOnlyAPodWaitsForRedisAndNotForEver(t *testing.T) {
	const inPod = "KUBERNETES_SERVICE_HOST=127.0.0.1"
	unreachable := &net.OpError{Op: "dial", Err: context.DeadlineExceeded}
	for name, c := range map[string]struct {
		environ []string
		err     error
		want    time.Duration
	}{
		"unreachable from a pod":      {environ: []string{inPod}, err: unreachable, want: podNetworkTimeout},
		"unreachable from elsewhere":  {err: unreachable},
		"reachable":                   {environ: []string{inPod}},
		"reachable, but with a fault": {environ: []string{inPod}, err: redis.ErrCrossSlot},
	} {
		a := testrig.Must(New(testrig.Must(settings.Load(c.environ)), io.Discard))
		a.redis = failingRedis{UniversalClient: a.redis, err: c.err}
		a.Log = slog.New(slog.DiscardHandler)
		synctest.Test(t, func(t *testing.T) {
			began := time.Now()
			a.AwaitPodNetwork(t.Context())
			if waited := time.Since(began); waited != c.want {
				t.Errorf("%s: it waited %v, want %v", name, waited, c.want)
			}
		})
		_ = a.redis.Close()
	}
}
