//go:build linux

package bench

import (
	"flag"
	"os"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// A scale is how long and how large a run is.
type scale struct {
	// judged makes a missed target a failure. A failed request always is one.
	judged bool
	rounds int
	// closeRounds replaces rounds where a figure is so close to its target that noise would decide.
	closeRounds int
	round       time.Duration
	rate        int // requests a second, where they go on a schedule
	records     int // in the smaller page
	grants      int // in the smaller Redis
	flood       int // simultaneous callers
	limit       fake.Limit
	soak        time.Duration
	crowds      []int         // numbers of workers
	crowdTime   time.Duration // for which each is measured
}

var (
	full = scale{
		judged: true, rounds: 15, closeRounds: 61, round: 2 * time.Second, rate: moderateRate, records: 2000, grants: 10_000, flood: 4000,
		limit: fake.Limit{Count: 100, Period: 15 * time.Second}, soak: 10 * time.Minute,
		crowds: []int{12, 100, 1000}, crowdTime: 25 * time.Second,
	}
	quick = scale{
		rounds: 1, closeRounds: 1, round: time.Second, rate: gentleRate, records: 20, grants: 20, flood: 20,
		limit: fake.Limit{Count: 10, Period: 500 * time.Millisecond}, soak: 8 * time.Second,
		crowds: []int{20}, crowdTime: time.Second,
	}
)

func BenchmarkPageTime(b *testing.B)    { newBench(b, full).pageTime() }
func BenchmarkPageCPU(b *testing.B)     { newBench(b, full).pageCPU() }
func BenchmarkSamePage(b *testing.B)    { newBench(b, full).samePage() }
func BenchmarkAgainst(b *testing.B)     { newBench(b, full).againstOthers() }
func BenchmarkSlowReaders(b *testing.B) { newBench(b, full).slowReaders() }
func BenchmarkPlainCPU(b *testing.B)    { newBench(b, full).cpu() }
func BenchmarkLatency(b *testing.B)     { newBench(b, full).latency() }
func BenchmarkRefresh(b *testing.B)     { newBench(b, full).refresh() }
func BenchmarkCrowd(b *testing.B)       { newBench(b, full).crowd() }
func BenchmarkImported(b *testing.B)    { newBench(b, full).imported() }
func BenchmarkWriteBack(b *testing.B)   { newBench(b, full).writeBack() }
func BenchmarkPageSize(b *testing.B)    { newBench(b, full).pageSize() }
func BenchmarkIdle(b *testing.B)        { newBench(b, full).idle() }
func BenchmarkPacing(b *testing.B)      { newBench(b, full).pacing() }
func BenchmarkFairness(b *testing.B)    { newBench(b, full).fairness() }
func BenchmarkQueueing(b *testing.B)    { newBench(b, full).queueing() }
func BenchmarkMargin(b *testing.B)      { newBench(b, full).margin() }
func BenchmarkPollers(b *testing.B)     { newBench(b, full).pollers() }
func BenchmarkTunnel(b *testing.B)      { inNamespace(b, full, (*bench).tunnel) }
func BenchmarkForwarder(b *testing.B)   { newBench(b, full).forwarder() }
func BenchmarkGateway(b *testing.B)     { newBench(b, full).gateway() }
func BenchmarkFlood(b *testing.B)       { newBench(b, full).floods() }
func BenchmarkOutage(b *testing.B)      { newBench(b, full).outage() }
func BenchmarkBackup(b *testing.B)      { newBench(b, full).backup() }
func BenchmarkConsole(b *testing.B)     { newBench(b, full).console() }
func BenchmarkSoak(b *testing.B)        { newBench(b, full).soakTest() }

var smoke = flag.Bool("smoke", false, "run each benchmark briefly, and judge no speed")

func TestEachBenchmarkStillRuns(t *testing.T) {
	if !*smoke {
		t.Skip("this takes minutes; ask for it with -smoke")
	}
	for name, run := range map[string]func(*bench){
		"PageTime": (*bench).pageTime, "PageCPU": (*bench).pageCPU, "SlowReaders": (*bench).slowReaders, "PlainCPU": (*bench).cpu,
		"Latency": (*bench).latency, "Refresh": (*bench).refresh, "PageSize": (*bench).pageSize,
		"Idle": (*bench).idle, "Pacing": (*bench).pacing, "Flood": (*bench).floods, "Outage": (*bench).outage, "Soak": (*bench).soakTest,
		"Queueing": (*bench).queueing, "Crowd": (*bench).crowd, "Imported": (*bench).imported, "WriteBack": (*bench).writeBack,
		"SamePage": (*bench).samePage, "Against": (*bench).againstOthers, "Forwarder": (*bench).forwarder, "Gateway": (*bench).gateway,
		"Fairness": (*bench).fairness, "Margin": (*bench).margin, "Pollers": (*bench).pollers, "Backup": (*bench).backup, "Console": (*bench).console,
	} {
		t.Run(name, func(t *testing.T) { run(newBench(t, quick)) })
	}
	t.Run("Tunnel", func(t *testing.T) { inNamespace(t, quick, (*bench).tunnel) })
}

func TestMain(m *testing.M) {
	if upstream := os.Getenv(bareUpstream); upstream != "" {
		serveBare(os.Getenv(bareListen), upstream)
	}
	// As it is released.
	if err := os.Setenv("CGO_ENABLED", "0"); err != nil {
		panic(err)
	}
	testrig.RunWithPrograms(m, "-race=false", "-trimpath")
}
