//go:build linux

package bench

import (
	"flag"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"harvest-proxy/internal/test/testrig"
)

var against = flag.String("against", "", "other builds of harvest-proxy for BenchmarkAgainst to compare with, separated by commas")

// noWorse is how much more than another build this one may cost.
const noWorse = 1.05

// againstOthers puts the same loads on this build and on others, such as a release, in the same rounds.
// With no others it compares this build with itself, which shows how noisy the machine is.
func (b *bench) againstOthers() {
	others := []string{testrig.Program("harvest-proxy")}
	if *against != "" {
		others = strings.Split(*against, ",")
	}
	cpu := func(load wrkLoad) func(*subject) float64 {
		return func(s *subject) float64 { return b.saturate(s, load, b.round/2) }
	}
	median := func(s *subject) float64 { return b.latencies(b.round/2, s.url).median() }
	pageTime := func(s *subject) float64 { return b.pageMillis(s, plainCaller, b.round/5) }

	for _, row := range []struct {
		what     string
		upstream origin
		measure  func(*subject) float64
	}{
		{"CPU µs for 1 record in gzip", b.likeHarvest(1, 0), cpu(wrkLoad{connections: 32, caller: gzipCaller})},
		{"CPU µs for 100 records", b.likeHarvest(100, 0), cpu(wrkLoad{connections: 8, caller: plainCaller})},
		{"CPU µs for a full page", b.likeHarvest(b.records, 0), cpu(wrkLoad{connections: 4, caller: plainCaller})},
		{"CPU µs over plain HTTP", b.upstream(), cpu(wrkLoad{connections: 32, caller: plainCaller})},
		{"median latency in µs", b.upstream(), median},
		{"ms for a full page from afar", b.likeHarvest(b.records, oneWay), pageTime},
	} {
		subjects := []*subject{b.ours("this build", row.upstream, unreached)}
		for _, program := range others {
			other := *b
			other.program = program
			subjects = append(subjects, other.ours(filepath.Base(program), row.upstream, unreached))
		}
		for _, s := range subjects {
			b.saturate(s, wrkLoad{connections: 4, caller: plainCaller}, time.Second)
		}
		figures := interleave(b.closeRounds, len(subjects), func(i int) float64 { return row.measure(subjects[i]) })

		fmt.Printf("  %s\n", row.what)
		b.show("  this build", figures[0])
		for i := 1; i < len(subjects); i++ {
			b.atMost(noWorse, "  over "+subjects[i].name, figures[0].over(figures[i]))
		}
		for _, s := range subjects {
			b.show("  peak MB, "+s.name, series{megabytes(s.Process, "VmHWM")})
			s.Kill()
		}
	}
}
