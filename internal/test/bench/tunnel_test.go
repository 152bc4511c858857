//go:build linux

package bench

import (
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// inNamespace makes a run that names real hosts. The namespace comes first, since a run keeps its process to one core.
func inNamespace(t testing.TB, s scale, run func(*bench)) {
	if testrig.Isolated(t, fmt.Sprint("-smoke=", *smoke), "-program="+*program) {
		run(newBench(t, s))
	}
}

// tunnel measures pages for a client that accepts gzip and comes by HTTPS_PROXY. Caddy serves it over TLS too.
func (b *bench) tunnel() {
	for _, records := range []int{1, b.records} {
		upstream, dir, port := b.likeHarvest(records, 0), b.TempDir(), testrig.FreePort(b)
		caddysCA, cert, key := testrig.Certificates(b)
		subjects := []*subject{
			b.caddy(upstream, fmt.Sprintf("https://:%s {\n\ttls %s %s\n\timport route\n}\n", port, cert, key)),
			b.ours("ours", upstream, unreached, "PROXY_CA_DIR="+dir),
		}
		proxyURL := testrig.Must(url.Parse(subjects[1].url))
		clients := []*http.Transport{trusting(caddysCA), trusting(filepath.Join(dir, "public", "ca.pem"))}
		clients[1].Proxy = http.ProxyURL(&url.URL{Scheme: "http", Host: proxyURL.Host, User: url.User("user0")})
		pages := []string{"https://127.0.0.1:" + port + entriesPath, "https://api.harvestapp.com" + entriesPath}
		cost := interleave(b.rounds, len(subjects), func(i int) float64 { return b.fetchPacked(subjects[i], clients[i], pages[i]) })
		b.compare(0, fmt.Sprintf("CPU µs for %d records, still packed", records), cost)
		b.wantPacedByRedis(subjects[1])
		for _, s := range subjects {
			s.Kill()
		}
	}
}

func trusting(caFile string) *http.Transport {
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(testrig.Must(os.ReadFile(caFile)))
	return &http.Transport{TLSClientConfig: &tls.Config{RootCAs: roots}, MaxIdleConnsPerHost: 128, ResponseHeaderTimeout: time.Minute}
}

// fetchPacked returns the CPU microseconds that a page takes, eight at a time.
func (b *bench) fetchPacked(s *subject, client *http.Transport, page string) float64 {
	var fetched atomic.Int64
	var workers sync.WaitGroup
	before, end := cpuTime(s.Process), time.Now().Add(b.round/2)
	for range 8 {
		workers.Go(func() {
			for ; time.Now().Before(end); fetched.Add(1) {
				req := testrig.Must(http.NewRequest(http.MethodGet, distinct(page), nil))
				req.Header.Set("Accept-Encoding", "gzip")
				res, err := client.RoundTrip(req)
				if err == nil {
					_, err = io.Copy(io.Discard, res.Body)
					res.Body.Close()
				}
				if err != nil || res.StatusCode != http.StatusOK || res.Header.Get("Content-Encoding") != "gzip" {
					b.Errorf("%s gave no packed page: %v", s.name, err)
					return
				}
			}
		})
	}
	workers.Wait()
	return microseconds(cpuTime(s.Process)-before) / float64(fetched.Load())
}
