//go:build linux

package bench

import (
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// unreached is a rate limit that no run comes near.
const unreached = "1000000/1s"

func (b *bench) cpu() {
	upstream := b.upstream(2)
	subjects := []*subject{
		b.caddy(upstream), b.ours("pacing off", upstream, "off"), b.ours("pacing on", upstream, unreached), b.nginx(upstream), b.bare(upstream),
	}
	for _, s := range subjects {
		b.saturate(s, time.Second)
	}
	cost := b.interleave(len(subjects), func(i int) float64 { return b.saturate(subjects[i], b.round) })
	for i, s := range subjects {
		b.show("CPU µs a request, "+s.name, cost[i])
		b.show("peak MB, "+s.name, series{megabytes(s.Process, "VmHWM")})
	}
	if failed := b.metric(subjects[2], "harvest_proxy_store_errors_total"); failed > 0 && b.judged {
		b.Errorf("%v calls to Redis failed, so part of the run was paced without it", failed)
	}
	b.atMost(0.85, "CPU over Caddy's, pacing off", cost[1].over(cost[0]))
	b.atMost(1.25, "CPU over Caddy's, pacing on", cost[2].over(cost[0]))
	b.show("CPU over Caddy's, nginx", cost[3].over(cost[0]))
	b.show("CPU over Caddy's, bare ReverseProxy", cost[4].over(cost[0]))
	b.atMost(30, "peak MB", series{max(megabytes(subjects[1].Process, "VmHWM"), megabytes(subjects[2].Process, "VmHWM"))})
}

// saturate returns the CPU microseconds that a request takes under wrk's load.
func (b *bench) saturate(s *subject, length time.Duration) float64 {
	before := cpuTime(s.Process)
	wrk := testrig.Start(b, exec.Command(testrig.Need(b, "wrk"), "-t1", "-c32", "--timeout", "30s", fmt.Sprint("-d", length), s.url))
	code, used, report := wrk.Wait(), cpuTime(s.Process)-before, wrk.Output.String()
	count := regexp.MustCompile(`([1-9]\d*) requests in`).FindStringSubmatch(report)
	if code != 0 || count == nil || strings.Contains(report, "Non-2xx") || strings.Contains(report, "Socket errors") {
		b.Fatalf("requests to %s failed:\n%s\n%.2000s", s.name, report, &s.Output)
	}
	return microseconds(used) / testrig.Must(strconv.ParseFloat(count[1], 64))
}

func (b *bench) pageSize() {
	subjects := []*subject{b.ours("", b.upstream(b.records), "off"), b.ours("", b.upstream(10*b.records), "off")}
	took := b.interleave(len(subjects), func(i int) float64 {
		began, pages := time.Now(), 0
		for ; time.Since(began) < b.round/2; pages++ {
			b.mustGet(subjects[i].url)
		}
		return microseconds(time.Since(began)) / 1000 / float64(pages)
	})
	small, large := megabytes(subjects[0].Process, "VmHWM"), megabytes(subjects[1].Process, "VmHWM")
	b.show(fmt.Sprint("ms a page of ", b.records, " records"), took[0])
	b.show("peak MB with that page", series{small})
	b.atMost(12, "time for ten times the records, over that", took[1].over(took[0]))
	b.atMost(1.1, "peak memory for ten times the records, over that", series{large / small})
}
