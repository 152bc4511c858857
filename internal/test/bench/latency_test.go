//go:build linux

package bench

import (
	"net/http"
	"sync"
	"time"

	"harvest-proxy/internal/harvest/fake"
)

const (
	// moderateRate, in requests a second, takes a fraction of any subject's core.
	moderateRate = 1000
	// gentleRate gives a quick round fewer requests than a pod admits at once, so a slow pod refuses none.
	gentleRate = 100
)

// latencies returns each request's time in microseconds. Requests go to the URLs
// in turn, on schedule, whether or not earlier ones have been answered.
func (b *bench) latencies(length time.Duration, urls ...string) series {
	took := make(series, int(length.Seconds()*float64(b.rate)))
	var requests sync.WaitGroup
	began := time.Now()
	for i := range took {
		time.Sleep(time.Until(began.Add(time.Duration(i) * time.Second / time.Duration(b.rate))))
		requests.Go(func() {
			sent := time.Now()
			b.mustGet(distinct(urls[i%len(urls)]))
			took[i] = microseconds(time.Since(sent))
		})
	}
	requests.Wait()
	return took
}

func (b *bench) latency() {
	upstream := b.upstream()
	subjects := []*subject{b.caddy(upstream), b.ours("pacing off", upstream, "off"), b.ours("pacing on", upstream, unreached)}
	for _, s := range subjects {
		b.latencies(b.round/4, s.url)
	}
	medians := make([]series, len(subjects))
	p99 := interleave(b.rounds, len(subjects), func(i int) float64 {
		took := b.latencies(b.round, subjects[i].url)
		medians[i] = append(medians[i], took.median())
		return took.p99()
	})
	for i, s := range subjects {
		b.show("median µs, "+s.name, medians[i])
		b.show("p99 µs, "+s.name, p99[i])
	}
	b.atMost(1, "p99 over Caddy's, pacing off", p99[1].over(p99[0]))
	b.show("p99 over Caddy's, pacing on", p99[2].over(p99[0]))
}

func (b *bench) harvest(options fake.Options) (h *fake.Harvest, issue func(string) (string, string)) {
	h = fake.Start(options)
	b.Cleanup(h.Close)
	return h, func(user string) (string, string) {
		tokens := h.Authorize(user)
		return tokens.AccessToken, tokens.RefreshToken
	}
}

func (b *bench) refresh() {
	const users, tokenCall = 10, time.Second
	// Each grant is due after half this life. That keeps two or three of the breaker's four background calls under way.
	harvest, issue := b.harvest(fake.Options{TokenLife: 6 * tokenCall, OldAccessTokenLives: true})
	harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		time.Sleep(tokenCall)
		next.ServeHTTP(w, r)
	})
	_, environ := b.deployment(append(harvest.Environ(), "HARVEST_UPSTREAM_URL="+b.upstream().url, "PROXY_RATE_LIMIT=off", "PROXY_SWEEP_INTERVAL=1h")...)
	pod := b.pod("", environ)
	var urls [2][]string
	for i, names := range [][]string{b.connect(environ, "calm", users, lasting, issue), b.connect(environ, "busy", users, 0, issue)} {
		for _, user := range names {
			urls[i] = append(urls[i], pod.url+"/u/"+user+entriesPath)
		}
	}
	var refreshes series
	p99 := interleave(b.rounds, 2, func(i int) float64 {
		// Tokens that expired during the other's turn are replaced, and its refreshes end.
		var warm sync.WaitGroup
		for _, url := range urls[i] {
			warm.Go(func() { b.mustGet(url) })
		}
		warm.Wait()
		b.latencies(3*tokenCall/2, urls[i]...)
		before := harvest.TokenCalls()
		figure := b.latencies(2*b.round, urls[i]...).p99()
		if i == 1 {
			refreshes = append(refreshes, float64(harvest.TokenCalls()-before))
		}
		return figure
	})
	b.show("p99 µs with no refresh", p99[0])
	b.atLeast(users*3/4, "refreshes in a round", refreshes)
	b.atMost(1.2, "p99 with refreshes, over that with none", p99[1].over(p99[0]))
}
