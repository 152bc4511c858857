//go:build linux

package bench

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// oneWay is the distance to Harvest.
const oneWay = 40 * time.Millisecond

// A caller is what a client says about encodings. curl and urllib say nothing.
type caller struct{ name, accepts string }

var plainCaller, gzipCaller = caller{"the caller does not accept gzip", ""}, caller{"the caller accepts gzip", "gzip"}

// pageMillis returns the median time that a page takes, one at a time.
func (b *bench) pageMillis(s *subject, c caller, length time.Duration) float64 {
	var took series
	for end := time.Now().Add(length); len(took) == 0 || time.Now().Before(end); {
		req := testrig.Must(http.NewRequest(http.MethodGet, s.url, nil))
		if c.accepts != "" {
			req.Header.Set("Accept-Encoding", c.accepts)
		}
		began := time.Now()
		res := testrig.Must(b.client.Do(req))
		_, err := io.Copy(io.Discard, res.Body)
		if res.Body.Close(); err != nil || res.StatusCode != http.StatusOK {
			b.Fatalf("%s gave %d: %v", s.name, res.StatusCode, err)
		}
		took = append(took, microseconds(time.Since(began))/1000)
	}
	return took.median()
}

// pageTime times pages from a distant Harvest.
func (b *bench) pageTime() {
	for _, records := range []int{1, 100, b.records} {
		upstream := b.likeHarvest(records, oneWay)
		subjects := []*subject{b.caddy(upstream), b.ours("ours", upstream, unreached)}
		for _, c := range []caller{plainCaller, gzipCaller} {
			took := interleave(b.rounds, len(subjects), func(i int) float64 { return b.pageMillis(subjects[i], c, b.round/5) })
			b.compare(1.2, fmt.Sprintf("ms for %d records, %s", records, c.name), took)
		}
	}
}

// compare shows Caddy's figures and ours, and judges the ratio unless the target is zero.
func (b *bench) compare(target float64, what string, figures []series) {
	fmt.Printf("  %s\n", what)
	b.show("  Caddy", figures[0])
	b.show("  ours", figures[1])
	if target == 0 {
		b.show("  over Caddy's", figures[1].over(figures[0]))
	} else {
		b.atMost(target, "  over Caddy's", figures[1].over(figures[0]))
	}
}

// pageCPU measures what pages cost, with pacing on. For a caller that accepts gzip, Caddy does not unpack them.
func (b *bench) pageCPU() {
	for _, row := range []struct {
		records, connections int
		caller               caller
		target               float64
		rounds               int
	}{
		{1, 32, gzipCaller, 1, b.closeRounds},
		{1, 32, plainCaller, 0, b.rounds},
		{100, 8, plainCaller, 0, b.rounds},
		{b.records, 4, plainCaller, 0.9, b.rounds},
		{b.records, 4, gzipCaller, 0, b.rounds},
	} {
		upstream := b.likeHarvest(row.records, 0)
		subjects := []*subject{b.caddy(upstream), b.ours("ours", upstream, unreached)}
		load := wrkLoad{connections: row.connections, caller: row.caller}
		for _, s := range subjects {
			b.saturate(s, load, time.Second)
		}
		cost := interleave(row.rounds, len(subjects), func(i int) float64 { return b.saturate(subjects[i], load, b.round/2) })
		b.compare(row.target, fmt.Sprintf("CPU µs for %d records, %s", row.records, row.caller.name), cost)
		if peak := (series{megabytes(subjects[1].Process, "VmHWM")}); row.records == 1 {
			b.atMost(30, "  our peak MB", peak)
		} else {
			b.show("  our peak MB", peak)
		}
		b.wantPacedByRedis(subjects[1])
		for _, s := range subjects {
			s.Kill()
		}
	}
}

// samePage compares eight clients that fetch the same full page with eight that fetch different ones.
func (b *bench) samePage() {
	upstream := b.likeHarvest(b.records, 0)
	subjects := []*subject{b.ours("", upstream, unreached), b.ours("", upstream, unreached)}
	measure := func(i int) float64 {
		return b.saturate(subjects[i], wrkLoad{connections: 8, caller: plainCaller, identical: i == 1}, b.round/2)
	}
	for i := range subjects {
		measure(i)
	}
	cost := interleave(b.rounds, len(subjects), measure)
	merged := b.metric(subjects[1], "harvest_proxy_calls_saved_total") / b.metric(subjects[1], "harvest_proxy_requests_total")
	b.show("CPU µs a response, different pages", cost[0])
	b.show("CPU µs a response, the same page", cost[1])
	b.atLeast(0.25, "share of those that were merged", series{merged})
	b.atMost(1.1, "CPU for the same page, over that for different ones", cost[1].over(cost[0]))
	b.show("peak MB, different pages", series{megabytes(subjects[0].Process, "VmHWM")})
	b.show("peak MB, the same page", series{megabytes(subjects[1].Process, "VmHWM")})
	b.wantPacedByRedis(subjects[0])
}

func (b *bench) pageSize() {
	subjects := []*subject{b.ours("", b.likeHarvest(b.records, 0), "off"), b.ours("", b.likeHarvest(10*b.records, 0), "off")}
	took := interleave(b.rounds, len(subjects), func(i int) float64 { return b.pageMillis(subjects[i], plainCaller, b.round/2) })
	small, large := megabytes(subjects[0].Process, "VmHWM"), megabytes(subjects[1].Process, "VmHWM")
	b.show(fmt.Sprint("ms a page of ", b.records, " records"), took[0])
	b.show("peak MB with that page", series{small})
	b.atMost(12, "time for ten times the records, over that", took[1].over(took[0]))
	b.atMost(1.1, "peak memory for ten times the records, over that", series{large / small})
}

// slowReaders times a page beside callers that have stopped reading theirs.
func (b *bench) slowReaders() {
	upstream := b.likeHarvest(b.records, oneWay)
	for _, row := range []struct {
		stalled int
		target  float64
	}{{b.flood / 50, 1.2}, {b.flood / 20, 0}, {b.flood / 10, 0}} {
		subjects := []*subject{b.ours("", upstream, "off"), b.ours("", upstream, "off")}
		var conns []net.Conn
		for range row.stalled {
			conns = append(conns, stall(subjects[1].url))
		}
		begun := -1.0
		testrig.Eventually(b, "no more answers begin", func() bool {
			time.Sleep(time.Second)
			before := begun
			begun = b.metric(subjects[1], "harvest_proxy_overhead_seconds_count")
			return begun == before
		})
		// The rounds end well before the proxy gives up on those callers.
		took := interleave(b.rounds, len(subjects), func(i int) float64 { return b.pageMillis(subjects[i], plainCaller, 0) })
		if held := b.metric(subjects[1], "harvest_proxy_requests_in_flight"); b.judged && held < float64(row.stalled) {
			b.Errorf("only %v callers were stalled", held)
		}
		what := fmt.Sprintf("time for a page beside %d stalled callers, over that alone", row.stalled)
		if row.target > 0 {
			b.atMost(row.target, what, took[1].over(took[0]))
		} else {
			b.show(what, took[1].over(took[0]))
		}
		for _, conn := range conns {
			_ = conn.Close()
		}
		for _, s := range subjects {
			s.Kill()
		}
	}
}

// stall asks for a page several times on one connection, and reads nothing. The first ones fill the kernel's buffers.
func stall(page string) net.Conn {
	address := testrig.Must(url.Parse(page))
	conn := testrig.Must(net.Dial("tcp", address.Host))
	fmt.Fprint(conn, strings.Repeat("GET "+distinct(address.Path)+" HTTP/1.1\r\nHost: localhost\r\n\r\n", 4))
	return conn
}
