//go:build linux

package bench

import (
	"bytes"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"sync/atomic"
	"time"
)

// memoryLimit, in MB, is the 128 MiB that the manifests in deploy give the sidecar.
const memoryLimit = 134

// floods sends each kind of flood to a new pod, in front of a Harvest that is slow to answer.
func (b *bench) floods() {
	slow := httptest.NewServer(http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		time.Sleep(b.round / 2)
	}))
	b.Cleanup(slow.Close)
	var unknown atomic.Int64
	known := func() string { return "user0" }
	for _, flood := range []struct {
		name          string
		user          func() string
		callers, size int
	}{
		{"requests", known, b.flood, 0},
		{"unknown users", func() string { return fmt.Sprint("nobody", unknown.Add(1)) }, b.flood, 0},
		{"1 MiB uploads", known, b.flood / 4, 1 << 20},
		{"8 MiB uploads", known, b.flood / 4, 8 << 20},
	} {
		_, environ := b.deployment("HARVEST_UPSTREAM_URL="+slow.URL, "PROXY_RATE_LIMIT="+unreached, "GOMEMLIMIT=96MiB")
		b.connect(environ, "user", 1, lasting, madeUp)
		pod, body := b.pod("", environ), make([]byte, flood.size)
		client := &http.Client{Timeout: time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: flood.callers}}
		var mu sync.Mutex
		var callers sync.WaitGroup
		outcomes := map[string]int{}
		end := time.Now().Add(4 * b.round)
		for range flood.callers {
			callers.Go(func() {
				for ; time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
					outcome := "reset"
					if res, err := client.Post(pod.url+"/u/"+flood.user()+"/v2/expenses", "", bytes.NewReader(body)); err == nil {
						_, _ = io.Copy(io.Discard, res.Body)
						res.Body.Close()
						outcome, _, _ = strings.Cut(res.Status, " ")
					}
					mu.Lock()
					outcomes[outcome]++
					mu.Unlock()
				}
			})
		}
		callers.Wait()
		client.CloseIdleConnections()
		fmt.Printf("  %d callers, %s: %v\n", flood.callers, flood.name, outcomes)
		b.atMost(memoryLimit, "peak MB, "+flood.name, series{megabytes(pod.Process, "VmHWM")})
		// Its connections take a moment to close.
		time.Sleep(b.round / 2)
		b.mustGet(pod.url + "/u/user0" + mePath)
		pod.Kill()
	}
}

// outage times requests from the moment that Redis freezes.
func (b *bench) outage() {
	redis, environ := b.deployment("HARVEST_UPSTREAM_URL="+b.upstream(2), "PROXY_RATE_LIMIT="+unreached, "PROXY_CACHE_TTL=1ms")
	users, pod := b.connect(environ, "user", 2, lasting, madeUp), b.pod("", environ)
	cached, uncached := pod.url+"/u/"+users[0]+entriesPath, pod.url+"/u/"+users[1]+entriesPath
	before := b.p99(b.round/4, cached)
	redis.Freeze()
	timed := func(url string, want int) series {
		began := time.Now()
		if status, _ := b.get(url, io.Discard); status != want {
			b.Errorf("got %d, want %d", status, want)
		}
		return series{time.Since(began).Seconds()}
	}
	time.Sleep(2 * time.Millisecond)
	b.atMost(2, "seconds for the request that notices", timed(cached, http.StatusOK))
	b.atMost(2, "seconds to store_unavailable", timed(uncached, http.StatusServiceUnavailable))
	b.atMost(5, "p99 of cached grants, over that before", series{b.p99(b.round, cached) / before})
}
