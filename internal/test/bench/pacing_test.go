//go:build linux

package bench

import (
	"context"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

const mePath = "/v2/users/me"

// A company is one account at the strict stand-in, with a Redis and six users.
type company struct {
	*bench
	standIn *fake.Harvest
	redis   *testrig.Redis
	environ []string
	users   []string
	// services have not started yet.
	services []*service
}

func (b *bench) company(environ ...string) *company {
	harvest, issue := b.harvest(fake.Options{Limit: b.limit})
	redis, environ := b.deployment(slices.Concat(harvest.Environ(), []string{"PROXY_RATE_LIMIT=" + b.limit.String()}, environ)...)
	return &company{bench: b, standIn: harvest, redis: redis, environ: environ, users: b.connect(environ, "user", 6, lasting, issue)}
}

// A service is a caller with a pod of its own. Each worker sends its next request a while after an answer.
type service struct {
	pod     *subject
	workers int
	rest    time.Duration
	// target returns a worker's next path. It is one that has not been asked for before, unless a benchmark says otherwise.
	target func(worker int) string

	mu     sync.Mutex
	served []time.Time
	took   series // in seconds
	failed int
}

// service adds a caller that has used the account before.
func (c *company) service(name string, workers int, rest time.Duration) *service {
	s := &service{pod: c.pod(name, slices.Concat(c.environ, []string{"PROXY_CALLER=" + name})), workers: workers, rest: rest}
	s.target = func(worker int) string { return distinct("/u/" + c.users[worker%len(c.users)] + mePath) }
	c.mustGet(s.pod.url + s.target(0))
	c.services = append(c.services, s)
	return s
}

func (s *service) work(ctx context.Context, b *bench, worker int) {
	for ; ctx.Err() == nil; time.Sleep(s.rest) {
		began := time.Now()
		status, _ := b.get(s.pod.url+s.target(worker), io.Discard)
		s.mu.Lock()
		if s.took = append(s.took, time.Since(began).Seconds()); status != http.StatusOK {
			s.failed++
		} else if ctx.Err() == nil {
			s.served = append(s.served, time.Now())
		}
		s.mu.Unlock()
	}
}

// runAll has the companies work side by side for four and a half periods, from an empty window. They are far from busy enough to slow each other.
// If a company has not used up a whole window by then, they go on until it has, since there would be no rate to show.
func (b *bench) runAll(companies ...*company) {
	time.Sleep(b.limit.Period * 11 / 10)
	ctx, cancel := context.WithCancel(b.Context())
	end := time.Now().Add(b.limit.Period * 9 / 2)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer cancel()
	for _, c := range companies {
		for _, s := range c.services {
			for i := range s.workers {
				workers.Go(func() { s.work(ctx, b, i) })
			}
		}
	}
	time.Sleep(time.Until(end))
	for _, c := range companies {
		testrig.Eventually(b, "more calls are served than one window holds", func() bool { return len(c.served()) > c.limit.Count })
	}
}

// served returns when each of the company's calls was served, in order.
func (c *company) served() []time.Time {
	var served []time.Time
	for _, s := range c.services {
		s.mu.Lock()
		served = append(served, s.served...)
		s.mu.Unlock()
	}
	slices.SortFunc(served, time.Time.Compare)
	return served
}

// used is the share of the allowed rate. It runs from one period's first call to a later one's, so that the opening burst is no bonus.
func (c *company) used() series {
	served := c.served()
	whole := (len(served) - 1) / c.limit.Count
	return series{100 * float64(whole) * c.limit.Period.Seconds() / served[whole*c.limit.Count].Sub(served[0]).Seconds()}
}

func (c *company) throttled() series { return series{float64(c.standIn.Throttled())} }

func (c *company) wantFullRate() {
	c.atLeast(95, "  % of the allowed rate", c.used())
	c.atMost(0, "  429s from Harvest", c.throttled())
}

// overloaded is a company whose one caller has three pods, and nearly as many workers as there are slots.
func (b *bench) overloaded(environ ...string) *company {
	c := b.company(environ...)
	for range 3 {
		c.service("job", b.limit.Count*3/10, 100*time.Millisecond)
	}
	return c
}

func (b *bench) pacing() {
	on, off := b.overloaded(), b.overloaded("PROXY_RATE_LIMIT=off")
	b.runAll(on, off)
	fmt.Println("  pacing on")
	on.wantFullRate()
	if failed := on.services[0].failed + on.services[1].failed + on.services[2].failed; failed > 0 {
		b.Errorf("%d calls failed", failed)
	}
	b.atLeast(1, "pacing off: 429s from Harvest", off.throttled())
}

func (b *bench) fairness() {
	const busy = 10 * time.Millisecond
	var companies []*company
	for _, workers := range []int{1, b.limit.Count / 10, b.limit.Count * 3 / 2} {
		c := b.company()
		c.service("job", workers, busy)
		c.service("web", 1, b.limit.Period/15)
		companies = append(companies, c)
	}
	rivals := b.company()
	large, small := rivals.service("large", b.limit.Count, busy), rivals.service("small", b.limit.Count/10, busy)
	b.runAll(append(companies, rivals)...)

	for _, c := range companies {
		web := c.services[1]
		fmt.Printf("  one call a second beside %d workers\n", c.services[0].workers)
		b.atMost(0.5, "  seconds at the 95th percentile", series{web.took.quantile(0.95)})
		b.show("  seconds at most", series{web.took.quantile(1)})
		b.atMost(0, "  refusals", series{float64(web.failed)})
		c.wantFullRate()
	}
	fmt.Printf("  %d workers beside %d\n", small.workers, large.workers)
	share := series{100 * float64(len(small.served)) / float64(len(small.served)+len(large.served))}
	b.atLeast(45, "  % of the calls", share)
	b.atMost(55, "  % of the calls", share)
	rivals.wantFullRate()
}

// queueing compares short queues for slots with long ones, with Redis at three distances.
func (b *bench) queueing() {
	// With a shorter period, the long queues are served within the client's timeout.
	b.limit.Period /= 5
	type trial struct {
		*company
		roundTrip time.Duration
	}
	var trials []trial
	best := 0.0
	for _, roundTrip := range []time.Duration{0, 5 * time.Millisecond, 50 * time.Millisecond} {
		for _, workers := range []int{b.limit.Count / 2, 5 * b.limit.Count} {
			c := b.company("PROXY_MAX_WAIT=1m")
			link := testrig.NewRelay(b, c.redis.Addr)
			link.Delay(roundTrip)
			c.environ = append(c.environ, "REDIS_URL=redis://"+link.Addr)
			c.service("one", workers, 0)
			c.service("two", workers, 0)
			// Side by side, so many workers would starve each other's Redis as they start.
			b.runAll(c)
			trials = append(trials, trial{company: c, roundTrip: roundTrip})
			best = max(best, c.used()[0])
		}
	}
	for _, t := range trials {
		fmt.Printf("  %d workers, with Redis %v away\n", 2*t.services[0].workers, t.roundTrip)
		b.atLeast(90, "  % of the best rate", series{100 * t.used()[0] / best})
		b.atMost(0, "  429s from Harvest", t.throttled())
		failures := 0.0
		for _, s := range t.services {
			failures += b.metric(s.pod, "harvest_proxy_store_errors_total")
		}
		b.atMost(0, "  failed calls to Redis", series{failures})
		commands := testrig.Must(strconv.ParseFloat(t.redis.Info("stats", "total_commands_processed"), 64))
		b.show("  Redis commands for each call", series{commands / float64(t.standIn.APICalls())})
	}
}

// margin shows how much a call's delay on its way to Harvest may vary, for two margins on the period.
func (b *bench) margin() {
	type trial struct {
		*company
		percent int
		jitter  time.Duration
	}
	var trials []trial
	var companies []*company
	for _, percent := range []int{3, 1} {
		for _, thousandths := range []time.Duration{0, 8, 27, 60} {
			// The proxy adds 3% to the period that it is given.
			limit := fake.Limit{Count: b.limit.Count, Period: (b.limit.Period * time.Duration(100+percent) / 103).Truncate(time.Millisecond)}
			c, jitter := b.company("PROXY_RATE_LIMIT="+limit.String()), b.limit.Period*thousandths/1000
			c.standIn.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
				time.Sleep(rand.N(jitter + 1))
				next.ServeHTTP(w, r)
			})
			c.service("one", b.limit.Count/3, 0)
			c.service("two", b.limit.Count/3, 0)
			trials, companies = append(trials, trial{c, percent, jitter}), append(companies, c)
		}
	}
	b.runAll(companies...)
	for _, t := range trials {
		fmt.Printf("  a margin of %d%%, and delays from 0 to %v\n", t.percent, t.jitter)
		if t.jitter < b.limit.Period*time.Duration(t.percent)/100 {
			t.wantFullRate()
		} else {
			b.show("  % of the allowed rate", t.used())
			b.show("  429s from Harvest", t.throttled())
		}
	}
}

// pollers has 50 clients each ask for the same five URLs once a second, from a Harvest that takes 100 ms.
func (b *bench) pollers() {
	const clients, urls = 50, 5
	second := b.limit.Period / 15
	merging, reusing := b.company(), b.company(fmt.Sprint("PROXY_REUSE=", mePath, "=", 30*second))
	for _, c := range []*company{merging, reusing} {
		c.standIn.InterceptAPICalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
			time.Sleep(second / 10)
			next.ServeHTTP(w, r)
		})
		c.service("dashboard", clients*urls, second).target = func(worker int) string { return fmt.Sprint("/u/user0", mePath, "?url=", worker%urls) }
	}
	b.runAll(merging, reusing)
	for name, c := range map[string]*company{"merging alone": merging, "reuse for 30 s": reusing} {
		s := c.services[0]
		fmt.Printf("  %s\n", name)
		b.show("  answers", series{float64(len(s.took) - s.failed)})
		b.atMost(0, "  requests that failed", series{float64(s.failed)})
		b.show("  seconds at the 95th percentile", series{s.took.quantile(0.95)})
		// One call came before the run, which reaches into five periods.
		used := series{100 * float64(c.standIn.APICalls()-1) / float64(5*b.limit.Count)}
		if c == reusing {
			b.atMost(10, "  % of the quota", used)
		} else {
			b.show("  % of the quota", used)
		}
	}
}
