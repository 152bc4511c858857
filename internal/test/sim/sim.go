// Package sim runs the real token store for several pods and many grants, on a
// fake clock and an in-memory Redis, through faults and crowds. One seed decides every
// fault, delay and interleaving, so a schedule replays exactly.
package sim

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/metrics"
)

// A Result is what happened in one schedule.
type Result struct {
	// Err is the first promise that was broken.
	Err error
	// Checked counts the grants that had to come through, and Excused those that no design could save.
	Checked, Excused int
	// Destroyed is the number of grants that the last incident destroyed.
	Destroyed int
}

// A world is one schedule.
type world struct {
	*loop
	redis    *server
	harvest  *harvest
	endpoint *endpoint
	checker  *checker
	users    []string
	pods     []*pod
	// operator runs the faults and the checks.
	operator *process

	codec    codec
	interval time.Duration
	// watchBatchSize is small in some schedules, as it is for a pod that holds many grants.
	watchBatchSize int
	// incidentOnly means that one incident is the only fault, so that the breaker's timing can be judged.
	incidentOnly bool
	// crowdOnly means that there is no fault, so that the rate at which a crowd is served can be judged.
	crowdOnly bool
	// latency is the least time that a round trip to Redis takes.
	latency time.Duration
	started int
	// pending is when the last fault that is planned happens, and overwritten when a deploy job last ran.
	pending, overwritten time.Duration

	metrics *metrics.Metrics
	steps   io.Writer
	failure error
}

// Run runs one schedule. It writes each step to steps, unless that is nil.
func Run(seed uint64, m *metrics.Metrics, steps io.Writer) Result {
	w := newWorld(seed, m, steps)
	var finished bool
	w.operator.Go(func() {
		if w.crowdOnly {
			w.serveCrowd()
		} else {
			w.injectFaults()
		}
		w.settle()
		finished = true
	})
	w.run(func() bool { return finished || w.failure != nil })
	result := Result{Err: w.failure, Destroyed: w.endpoint.destroyed}
	for _, e := range w.checker.expected {
		if e.excused {
			result.Excused++
		} else {
			result.Checked++
		}
	}
	return result
}

func newWorld(seed uint64, m *metrics.Metrics, steps io.Writer) *world {
	l := &loop{random: rand.New(rand.NewPCG(seed, 0))}
	w := &world{loop: l, operator: &process{loop: l}, metrics: m, steps: steps, incidentOnly: l.chance(0.1), overwritten: -never}
	w.interval = pick(l, 5*time.Second, 5*time.Second, 30*time.Second)
	w.watchBatchSize = pick(l, 1, 2, upkeep.WatchBatchSize)
	w.codec = newCodec(l.chance(0.2))
	w.crowdOnly = !w.incidentOnly && l.chance(0.01)
	w.latency = pick(l, 0, 5*time.Millisecond, 50*time.Millisecond)
	w.redis = &server{Memory: NewMemory(w.operator.Now), latency: w.latency, steady: w.crowdOnly}
	w.harvest = &harvest{loop: l, rotation: pick(l, rotations...), life: l.between(40*time.Second, 2*time.Minute), tokens: map[secret.Value]*token{}}
	w.endpoint = &endpoint{world: w}
	w.checker = &checker{world: w, expected: map[string]*expectation{}, rolledBack: -never}
	users := 3 + l.random.IntN(3)
	if w.crowdOnly {
		users = 100 + l.random.IntN(300)
	} else if w.incidentOnly || l.chance(0.1) {
		users = 20 + l.random.IntN(10)
	}
	for i := range users {
		w.users = append(w.users, "user"+strconv.Itoa(i))
	}
	return w
}

func (w *world) injectFaults() {
	w.step("%+v; tokens last %v; a sweep every %v; Redis is %v away", w.harvest.rotation, w.harvest.life, w.interval, w.latency)
	for _, user := range w.users {
		w.authorize(user, w.chance(0.3))
	}
	for range 2 + w.random.IntN(2) {
		w.startPod()
	}
	if w.incidentOnly {
		w.operator.sleep(w.between(0, w.harvest.life))
		incident(w)
		w.awaitResumption()
		return
	}
	for range 3 + w.random.IntN(8) {
		w.operator.sleep(w.between(0, 15*time.Second))
		pick(w.loop, faults...)(w)
	}
}

// awaitResumption checks that refreshing resumes soon after an incident.
func (w *world) awaitResumption() {
	e, limit := w.endpoint, 70*time.Second
	if e.failingUntil-w.now <= 10*time.Second && e.failure != slow {
		limit = 30 * time.Second
	}
	w.operator.sleep(e.failingUntil - w.now)
	state, now, _ := sharedstate.Read(context.Background(), w.redis)
	if why, _ := state.Stopped(sharedstate.Background, now); why == "" || e.failure == failsWhenIssue && state.Breaker.UnknownOutcomes >= sharedstate.MaxUnknownOutcomes {
		return
	}
	for e.issuedAt < e.failingUntil && !w.nothingToRefresh() {
		if w.operator.sleep(time.Second); w.now > max(e.failingUntil, e.pausedUntil)+limit {
			w.fail("refreshing has not resumed within %v", limit)
		}
	}
}

// nothingToRefresh reports whether the breaker would admit a call, but no grant is due.
func (w *world) nothingToRefresh() bool {
	state, now, _ := sharedstate.Read(context.Background(), w.redis)
	why, _ := state.Stopped(sharedstate.Background, now)
	return why == "" && !slices.ContainsFunc(w.users, func(user string) bool { return w.checker.stored(user).Due(now, refreshAhead) })
}

// settle waits for the faults to end, and then checks every promise that is left.
func (w *world) settle() {
	end := max(w.pending, w.endpoint.failingUntil, w.redis.downUntil, w.redis.readOnlyUntil, w.redis.flakyUntil)
	for _, p := range w.pods {
		end = max(end, p.localFailureUntil, p.link.cutUntil)
	}
	w.operator.sleep(end - w.now + 2*sharedstate.PollInterval)
	w.step("the faults are over")
	w.awaitWriteBacks()
	// No request comes for most users, so the pods must put Redis right by themselves.
	w.eventually(func() error {
		if user := w.checker.wrong(); user != "" {
			return fmt.Errorf("the grant of %s is not what it should be, but %s", user, w.describe(user))
		}
		if slices.ContainsFunc(w.pods, func(p *pod) bool { return p.stopping }) {
			return errors.New("a pod has not stopped")
		}
		return nil
	})
	for _, user := range w.users[:min(len(w.users), 5)] {
		w.eventually(func() error { return w.serves(pick(w.loop, w.pods...), user) })
	}
	for _, p := range slices.Clone(w.pods) {
		w.stop(p, func(err error) {
			// A slow token call can outlast the shutdown, or end too late for its save.
			if err != nil && w.endpoint.inFlight == 0 && w.now-w.endpoint.issuedAt > time.Second {
				w.fail("%s: %v", p.name, err)
			}
		})
	}
	for len(w.pods) > 0 {
		w.operator.sleep(time.Second)
	}
	for _, user := range w.users {
		if e := w.checker.expected[user]; !e.excused && e.latest == nil && !w.checker.stored(user).Empty() {
			w.fail("the deleted grant of %s has come back", user)
		}
	}
}

// awaitWriteBacks checks that one pass of the watcher leaves no pod with a later state than Redis.
func (w *world) awaitWriteBacks() {
	giveUp := w.now + time.Duration(2*len(w.users)/w.watchBatchSize+5)*sharedstate.PollInterval
	for _, user := range w.users {
		for slices.ContainsFunc(w.pods, func(p *pod) bool {
			return p.Cache.Record(user) != nil && grant.Later(p.Cache.Record(user), w.checker.stored(user))
		}) {
			if w.operator.sleep(time.Second); w.now > giveUp {
				w.fail("the grant of %s has not been written back in time", user)
			}
		}
	}
}

// eventually allows for the breaker's longest gap between trials, and for a repair scan.
func (w *world) eventually(check func() error) {
	for giveUp := w.now + 20*time.Minute + 120*w.interval; ; w.operator.sleep(5 * time.Second) {
		err := check()
		if err == nil {
			return
		}
		if w.now > giveUp {
			w.fail("%v", err)
		}
	}
}

// serves makes a request, and says what is wrong with the response.
func (w *world) serves(p *pod, user string) (err error) {
	var done bool
	p.Go(func() { err, done = w.request(context.Background(), p, user), true })
	for !done {
		w.operator.sleep(200 * time.Millisecond)
	}
	if e := w.checker.expected[user]; e.excused || e.latest == nil && problem.Is(err, problem.NotConnected) || e.latest != nil && err == nil {
		return nil
	}
	return fmt.Errorf("%s answers %s with: %w", p.name, user, err)
}

func (w *world) describe(user string) string {
	r := w.checker.stored(user)
	return fmt.Sprintf("%q with %+v and %+v", r.Refresh.Reveal(), r.Bookkeeping, r.History)
}

func (w *world) step(format string, args ...any) {
	if w.steps != nil {
		fmt.Fprintf(w.steps, "%9.3f %s\n", w.now.Seconds(), fmt.Sprintf(format, args...))
	}
}

// fail ends the schedule at the task's next wait.
func (w *world) fail(format string, args ...any) {
	if w.failure == nil {
		w.failure = fmt.Errorf(format, args...)
		w.step("FAILED: %v", w.failure)
	}
}

// A stepWriter records each line of a pod's log as a step of the schedule.
type stepWriter struct {
	*world
	name string
}

func (s stepWriter) Write(line []byte) (int, error) {
	// What a killed task logs as it unwinds never happened.
	if s.failure == nil && !s.running.process.dead {
		s.step("%s: %s", s.name, bytes.TrimSpace(line))
	}
	return len(line), nil
}

func withoutTime(_ []string, a slog.Attr) slog.Attr {
	if a.Key == slog.TimeKey || a.Key == slog.LevelKey {
		return slog.Attr{}
	}
	return a
}
