//go:build linux

package bench

import (
	"context"
	"fmt"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// crowdTokenCall is how long the token endpoint takes in these benchmarks.
const crowdTokenCall = 500 * time.Millisecond

// A distantStore is a fake Harvest, and a Redis that pods reach through a relay.
type distantStore struct {
	harvest *fake.Harvest
	issue   func(user string) (access, refresh string)
	redis   *testrig.Redis
	// near is the settings of a command, and far those of a pod.
	near, far []string
}

func (b *bench) distantStore(roundTrip time.Duration, environ ...string) *distantStore {
	s := &distantStore{}
	s.harvest, s.issue = b.harvest(fake.Options{Unlimited: true, OldAccessTokenLives: true})
	s.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(crowdTokenCall)
		next.ServeHTTP(w, r)
	})
	s.redis, s.near = b.deployment(slices.Concat(s.harvest.Environ(), []string{"PROXY_RATE_LIMIT=" + unreached}, environ)...)
	relay := testrig.NewRelay(b, s.redis.Addr)
	relay.Delay(roundTrip)
	s.far = append(slices.Clone(s.near), "REDIS_URL=redis://"+relay.Addr)
	return s
}

func (s *distantStore) commands() float64 {
	return testrig.Must(strconv.ParseFloat(s.redis.Info("stats", "total_commands_processed"), 64))
}

// crowd has more and more workers ask one pod for users whose tokens have expired.
func (b *bench) crowd() {
	for _, roundTrip := range []time.Duration{0, 5 * time.Millisecond, 50 * time.Millisecond} {
		var rates series
		for _, workers := range b.crowds {
			rates = append(rates, b.serveCrowd(roundTrip, workers))
		}
		b.atLeast(0.9, fmt.Sprintf("Redis %v away, the worst rate over the best", roundTrip), series{slices.Min(rates) / slices.Max(rates)})
	}
}

// serveCrowd returns the users served a second. A worker that is refused waits for Retry-After, and asks again.
func (b *bench) serveCrowd(roundTrip time.Duration, workers int) float64 {
	s := b.distantStore(roundTrip)
	users := b.connect(s.near, "user", workers+20*int(b.crowdTime.Seconds()), -time.Minute, s.issue)
	pod := b.pod("", s.far)
	defer pod.Kill()

	var next, served, refused, unavailable atomic.Int64
	var crowd sync.WaitGroup
	load, stop := context.WithCancel(b.Context())
	for range workers {
		crowd.Go(func() {
			for i := next.Add(1) - 1; load.Err() == nil && i < int64(len(users)); {
				status, header := b.getWithin(load, pod.url+"/u/"+users[i]+mePath)
				wait, _ := strconv.Atoi(header.Get("Retry-After"))
				switch {
				case status == http.StatusOK:
					served.Add(1)
					i = next.Add(1) - 1
				case strings.Contains(header.Get("Proxy-Status"), "store_unavailable"):
					unavailable.Add(1)
				case wait > 0:
					refused.Add(1)
				case load.Err() == nil:
					b.Errorf("got %d %s with no Retry-After", status, header.Get("Proxy-Status"))
					return
				}
				pause, cancel := context.WithTimeout(load, time.Duration(wait)*time.Second)
				<-pause.Done()
				cancel()
			}
		})
	}
	// The first seconds go to opening connections.
	time.Sleep(b.crowdTime / 8)
	servedBefore, commandsBefore := served.Load(), s.commands()
	time.Sleep(b.crowdTime)
	rate := float64(served.Load()-servedBefore) / b.crowdTime.Seconds()
	commands := (s.commands() - commandsBefore) / b.crowdTime.Seconds()
	stop()
	crowd.Wait()

	fmt.Printf("  Redis %v away, %d workers: %.1f users and %.0f commands a second, %d refusals\n", roundTrip, workers, rate, commands, refused.Load())
	output := pod.Output.String()
	stopped, unsaved := strings.Contains(output, "refreshing is stopped"), strings.Count(output, "grant is unsaved")
	if unavailable.Load() > 0 || stopped || unsaved > 0 {
		b.Errorf("%d store_unavailable, %d unsaved grants, breaker opened: %v", unavailable.Load(), unsaved, stopped)
	}
	return rate
}

// getWithin is get that ends with ctx, and discards the body.
func (b *bench) getWithin(ctx context.Context, url string) (status int, header http.Header) {
	res, err := b.client.Do(testrig.Must(http.NewRequestWithContext(ctx, http.MethodGet, url, nil)))
	if err != nil {
		return 0, nil
	}
	defer res.Body.Close()
	_, _ = io.Copy(io.Discard, res.Body)
	return res.StatusCode, res.Header
}

// imported measures how fast grants with no known expiry are refreshed, with and without a job that uses them all.
func (b *bench) imported() {
	var rates series
	for _, workers := range []int{0, 4} {
		s := b.distantStore(5 * time.Millisecond)
		var file strings.Builder
		fmt.Fprintln(&file, "user,access_token,refresh_token,account_id")
		for i := range b.grants {
			access, refresh := s.issue(fmt.Sprint("user", i))
			fmt.Fprintf(&file, "user%d,%s,%s,123456\n", i, access, refresh)
		}
		b.command(s.near, file.String(), "grants", "import", "-")
		pod := b.pod("", s.far)

		var next atomic.Int64
		var job sync.WaitGroup
		end := time.Now().Add(b.crowdTime)
		for range workers {
			job.Go(func() {
				for time.Now().Before(end) && !b.Failed() {
					b.mustGet(fmt.Sprint(pod.url, "/u/user", next.Add(1)%int64(b.grants), mePath))
				}
			})
		}
		time.Sleep(time.Until(end))
		rates = append(rates, float64(s.harvest.TokenCalls())/b.crowdTime.Seconds())
		job.Wait()
		pod.Kill()
		b.show(fmt.Sprintf("refreshes a second, beside %d workers", workers), rates[len(rates)-1:])
	}
	b.atLeast(0.9, "the rate with the job, over that without", series{rates[1] / rates[0]})
}

// writeBack empties a Redis whose grants a pod holds, and compares the repair with an import of the same grants.
func (b *bench) writeBack() {
	s := b.distantStore(2 * time.Millisecond)
	began := time.Now()
	users := b.connect(s.far, "user", b.grants, lasting, s.issue)
	importTook := time.Since(began)
	pod := b.pod("", s.far)
	var readers sync.WaitGroup
	for some := range slices.Chunk(users, max(1, len(users)/50)) {
		readers.Go(func() {
			for _, user := range some {
				b.mustGet(pod.url + "/u/" + user + mePath)
			}
		})
	}
	readers.Wait()

	s.redis.Do("FLUSHALL")
	began = time.Now()
	for s.redis.Client.ZCard(b.Context(), "harvest:{index}:due").Val() < int64(len(users)) {
		if time.Since(began) > 3*time.Minute {
			b.Fatal("the grants were not written back")
		}
		time.Sleep(50 * time.Millisecond)
	}
	took := time.Since(began)
	b.show("seconds to import", series{importTook.Seconds()})
	b.show("seconds to notice the loss and write back", series{took.Seconds()})
	b.atMost(5, "that, over the import's time", series{took.Seconds() / importTook.Seconds()})
}
