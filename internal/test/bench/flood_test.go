//go:build linux

package bench

import (
	"bytes"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/http/httptest"
	"os"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// memoryLimit, in MB, is the 256 MiB that the manifests in deploy give the sidecar.
const memoryLimit = 268

// floods sends each kind of flood to a new pod, in front of a Harvest that is slow to answer.
func (b *bench) floods() {
	// net/http would log each refused connection.
	log.SetOutput(io.Discard)
	defer log.SetOutput(os.Stderr)
	page := entriesPage("https://api.example", 4*b.records)
	packed := pack(page)
	slow := httptest.NewUnstartedServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.Copy(io.Discard, r.Body)
		time.Sleep(b.round / 2)
		w.Header().Set("Content-Type", "application/json")
		switch {
		case r.URL.Path != entriesPath:
		case r.URL.Query().Has("packed") && r.Header.Get("Accept-Encoding") == "gzip":
			w.Header().Set("Content-Encoding", "gzip")
			_, _ = w.Write(packed)
		default:
			_, _ = w.Write(page)
		}
	}))
	// HTTP/2 costs the proxy more memory for each request than HTTP/1.1 does.
	slow.EnableHTTP2 = true
	slow.StartTLS()
	b.Cleanup(slow.Close)
	roots := rootsOf(b, slow)
	var unknown atomic.Int64
	known := func() string { return "/u/user0/v2/expenses" }
	for _, flood := range []struct {
		name          string
		path          func() string
		callers, size int
		unread        time.Duration
		method        string
	}{
		{"requests", known, b.flood, 0, 0, "POST"},
		{"unknown users", func() string { return fmt.Sprint("/u/nobody", unknown.Add(1), mePath) }, b.flood, 0, 0, "POST"},
		{"1 MiB uploads", known, b.flood / 4, 1 << 20, 0, "POST"},
		{"8 MiB uploads", known, b.flood / 4, 8 << 20, 0, "POST"},
		{"large answers left unread", func() string { return "/u/user0" + entriesPath }, b.flood / 4, 0, 10 * b.round, "POST"},
		{"large answers in gzip left unread", func() string { return "/u/user0" + entriesPath + "?packed" }, b.flood / 4, 0, 10 * b.round, "POST"},
		{"the same, merged in fours", func() string { return fmt.Sprint("/u/user0", entriesPath, "?packed&n=", unknown.Add(1)/4) }, b.flood / 4, 0, 10 * b.round, "GET"},
	} {
		_, environ := b.deployment("HARVEST_UPSTREAM_URL="+slow.URL, "PROXY_RATE_LIMIT="+unreached, "GOMEMLIMIT=192MiB", "SSL_CERT_FILE="+roots)
		b.connect(environ, "user", 1, lasting, madeUp)
		pod, body := b.pod("", environ), make([]byte, flood.size)
		client := &http.Client{Timeout: 2 * time.Minute, Transport: &http.Transport{MaxIdleConnsPerHost: flood.callers}}
		var mu sync.Mutex
		var callers sync.WaitGroup
		outcomes := map[string]int{}
		end := time.Now().Add(4 * b.round)
		for range flood.callers {
			callers.Go(func() {
				for ; time.Now().Before(end); time.Sleep(100 * time.Millisecond) {
					outcome := "reset"
					if res, err := client.Do(testrig.Must(http.NewRequest(flood.method, pod.url+flood.path(), bytes.NewReader(body)))); err == nil {
						time.Sleep(flood.unread)
						_, _ = io.CopyN(io.Discard, res.Body, 1<<10)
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
	redis, environ := b.deployment("HARVEST_UPSTREAM_URL="+b.upstream().url, "PROXY_RATE_LIMIT="+unreached, "PROXY_CACHE_TTL=1ms")
	users, pod := b.connect(environ, "user", 2, lasting, madeUp), b.pod("", environ)
	cached, uncached := pod.url+"/u/"+users[0]+entriesPath, pod.url+"/u/"+users[1]+entriesPath
	before := b.latencies(b.round/4, cached).p99()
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
	b.atMost(5, "p99 of cached grants, over that before", series{b.latencies(b.round, cached).p99() / before})
}
