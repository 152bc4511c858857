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

// cpu measures small responses over plain HTTP. Harvest never sends those, so the figures have no targets.
func (b *bench) cpu() {
	upstream := b.upstream()
	subjects := []*subject{
		b.caddy(upstream), b.ours("pacing off", upstream, "off"), b.ours("pacing on", upstream, unreached), b.nginx(upstream), b.bare(upstream),
	}
	for _, s := range subjects {
		b.saturate(s, wrkLoad{connections: 32, caller: plainCaller}, time.Second)
	}
	cost := interleave(b.rounds, len(subjects), func(i int) float64 {
		return b.saturate(subjects[i], wrkLoad{connections: 32, caller: plainCaller}, b.round)
	})
	for i, s := range subjects {
		b.show("CPU µs a request, "+s.name, cost[i])
		b.show("peak MB, "+s.name, series{megabytes(s.Process, "VmHWM")})
	}
	b.wantPacedByRedis(subjects[2])
	b.show("CPU over Caddy's, pacing off", cost[1].over(cost[0]))
	b.show("CPU over Caddy's, pacing on", cost[2].over(cost[0]))
	b.show("CPU over Caddy's, nginx", cost[3].over(cost[0]))
	b.show("CPU over Caddy's, bare ReverseProxy", cost[4].over(cost[0]))
}

func (b *bench) wantPacedByRedis(s *subject) {
	if saved := b.metric(s, "harvest_proxy_calls_saved_total"); saved > 0 {
		b.Errorf("%v requests were merged, so the run did less work than its rival's", saved)
	}
	if failed := b.metric(s, "harvest_proxy_store_errors_total"); failed > 0 && b.judged {
		b.Errorf("%v calls to Redis failed, so part of the run was paced without it", failed)
	}
}

type wrkLoad struct {
	connections int
	caller
	// identical makes every request the same, so that the proxy can merge them.
	identical bool
	// headers are sent with every request.
	headers []string
}

// distinctRequests has wrk go round more URLs than it has connections, so that the proxy can merge none.
const distinctRequests = `local requests, sent = {}, 0
function init() for i = 1, 4096 do requests[i] = wrk.format(nil, wrk.path .. "?n=" .. i) end end
function request() sent = sent % #requests + 1 return requests[sent] end`

// saturate returns the CPU microseconds that a request takes under wrk's load.
func (b *bench) saturate(s *subject, load wrkLoad, length time.Duration) float64 {
	args := []string{"-t1", fmt.Sprint("-c", load.connections), "--timeout", "30s", fmt.Sprint("-d", max(length, time.Second))}
	if !load.identical {
		args = append(args, "-s", testrig.File(b, distinctRequests))
	}
	args = append(args, s.url)
	if load.accepts != "" {
		args = append(args, "-H", "Accept-Encoding: "+load.accepts)
	}
	for _, header := range load.headers {
		args = append(args, "-H", header)
	}
	before := cpuTime(s.Process)
	wrk := testrig.Start(b, exec.Command(testrig.Need(b, "wrk"), args...))
	code, used, report := wrk.Wait(), cpuTime(s.Process)-before, wrk.Output.String()
	count := regexp.MustCompile(`([1-9]\d*) requests in`).FindStringSubmatch(report)
	if code != 0 || count == nil || strings.Contains(report, "Non-2xx") || strings.Contains(report, "Socket errors") {
		b.Fatalf("requests to %s failed:\n%s\n%.2000s", s.name, report, &s.Output)
	}
	return microseconds(used) / testrig.Must(strconv.ParseFloat(count[1], 64))
}
