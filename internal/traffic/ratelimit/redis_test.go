package ratelimit

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/metrics"
)

// distant counts the round trips to Redis, and makes each take a while.
type distant struct {
	*redis.Client
	trips *atomic.Int64
}

func (d distant) EvalSha(ctx context.Context, sha string, keys []string, args ...any) *redis.Cmd {
	d.trips.Add(1)
	time.Sleep(20 * time.Millisecond)
	return d.Client.EvalSha(ctx, sha, keys, args...)
}

func TestCrowdSharesRoundTripsAndGetsExactlyTheSlotsThereAre(t *testing.T) {
	const slots = 100
	for crowd, mostTrips := range map[int]int64{slots: slots / 2, 2 * slots: 4 * slots} {
		r := testrig.AnyRedis(t)
		var trips, served atomic.Int64
		var pods [2]*Pacer
		for i := range pods {
			pods[i] = New(Config{Redis: distant{r.NewClient(), &trips}, All: Limit{slots, time.Hour}, Metrics: metrics.New(""), Log: slog.New(slog.DiscardHandler)})
		}
		var requests sync.WaitGroup
		for i := range crowd {
			requests.Go(func() {
				if _, err := pods[i%2].Wait(t.Context(), "account", false, 0); err == nil {
					served.Add(1)
				}
			})
		}
		if requests.Wait(); served.Load() != slots || trips.Load() > mostTrips {
			t.Errorf("%d of %d requests got a slot, in %d round trips", served.Load(), crowd, trips.Load())
		}
	}
}
