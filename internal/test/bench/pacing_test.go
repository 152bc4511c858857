//go:build linux

package bench

import (
	"io"
	"net/http"
	"slices"
	"sync"
	"time"

	"harvest-proxy/internal/test/standin"
)

const mePath = "/v2/users/me"

func (b *bench) pacing() {
	const periods = 4
	served, failed, throttled := b.overload(b.limit.String(), periods*b.limit.Period+b.limit.Period/2)
	// From the start of one period's calls to the start of a later one's, so that the first burst is no bonus.
	whole := (len(served) - 1) / b.limit.Count
	if failed > 0 || whole < 1 {
		b.Fatalf("%d calls failed, and %d were served", failed, len(served))
	}
	share := 100 * float64(whole) * b.limit.Period.Seconds() / served[whole*b.limit.Count].Sub(served[0]).Seconds()
	b.show("pacing on: calls served", series{float64(len(served))})
	b.atLeast(95, "pacing on: % of the allowed rate", series{share})
	b.atMost(0, "pacing on: 429s from Harvest", series{float64(throttled)})

	served, failed, throttled = b.overload("off", periods*b.limit.Period+b.limit.Period/2)
	b.show("pacing off: calls served", series{float64(len(served))})
	b.show("pacing off: calls failed", series{float64(failed)})
	b.atLeast(1, "pacing off: 429s from Harvest", series{float64(throttled)})
}

// overload has six users of one account call three pods. Each caller sends its
// next request 100 ms after an answer, and there are nearly as many as slots.
func (b *bench) overload(rateLimit string, length time.Duration) (served []time.Time, failed, throttled int) {
	harvest, issue := b.harvest(standin.Options{Limit: b.limit})
	_, environ := b.deployment(append(harvest.Environ(), "PROXY_RATE_LIMIT="+rateLimit)...)
	users := b.connect(environ, "user", 6, lasting, issue)
	pods := []*subject{b.pod("", environ), b.pod("", environ), b.pod("", environ)}
	var mu sync.Mutex
	var callers sync.WaitGroup
	end := time.Now().Add(length)
	for i := range b.limit.Count * 9 / 10 {
		callers.Go(func() {
			for ; time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
				status, _ := b.get(pods[i%len(pods)].url+"/u/"+users[i/len(pods)%len(users)]+mePath, io.Discard)
				mu.Lock()
				if status != http.StatusOK {
					failed++
				} else if now := time.Now(); now.Before(end) {
					served = append(served, now)
				}
				mu.Unlock()
			}
		})
	}
	callers.Wait()
	slices.SortFunc(served, time.Time.Compare)
	return served, failed, harvest.Throttled()
}
