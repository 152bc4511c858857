package sim

import (
	"container/heap"
	"context"
	"iter"
	"math/rand/v2"
	"slices"
	"strconv"
	"time"

	"harvest-proxy/internal/store/sched"
)

// epoch is the true time at which every schedule begins.
var epoch = time.Date(2027, 1, 4, 10, 0, 0, 0, time.UTC)

// A loop runs tasks one at a time, each until it waits. A random choice is made among
// those that are ready, and time moves only when none is.
type loop struct {
	random *rand.Rand
	now    time.Duration
	ready  []*task
	timers timers
	// running is the task that has the turn, and spare are those whose work is done.
	running    *task
	spare, all []*task
	// count numbers the timers and the IDs.
	count int
}

// A task is a coroutine. It is used again when its work is done, which saves growing a new stack.
type task struct {
	process *process
	work    func()
	resume  func() (struct{}, bool)
	stop    func()
	yield   func(struct{}) bool

	// What the task waits for. wait numbers the wait, so that an old timer is ignored.
	signal, done <-chan struct{}
	wait         int
	signalled    bool
}

// killed unwinds a task whose process has ended.
type killed struct{}

func (l *loop) newTask() *task {
	if n := len(l.spare); n > 0 {
		t := l.spare[n-1]
		l.spare = l.spare[:n-1]
		return t
	}
	t := &task{}
	t.resume, t.stop = iter.Pull(func(yield func(struct{}) bool) {
		defer func() {
			if cause := recover(); cause != nil && cause != (killed{}) {
				panic(cause)
			}
		}()
		for t.yield = yield; ; {
			t.work()
			if l.spare = append(l.spare, t); !yield(struct{}{}) {
				return
			}
		}
	})
	l.all = append(l.all, t)
	return t
}

// run goes on until done holds, or nothing is left to do. It then unwinds every task.
func (l *loop) run(done func() bool) {
	for !done() && len(l.ready)+len(l.timers) > 0 {
		if len(l.ready) == 0 {
			next := heap.Pop(&l.timers).(*timer)
			l.now = next.at
			next.fire()
			continue
		}
		i := l.random.IntN(len(l.ready))
		t, last := l.ready[i], len(l.ready)-1
		l.ready[i], l.ready = l.ready[last], l.ready[:last]
		switch p := t.process; {
		case p.dead:
		case l.now < p.frozenUntil:
			l.after(p.frozenUntil-l.now, func() { l.ready = append(l.ready, t) })
		default:
			l.running = t
			t.resume()
			p.wake()
		}
	}
	for _, t := range l.all {
		if t.process != nil {
			t.process.dead = true
		}
		t.stop()
	}
}

func (l *loop) after(d time.Duration, fire func()) {
	l.count++
	heap.Push(&l.timers, &timer{l.now + max(0, d), l.count, fire})
}

func (l *loop) chance(p float64) bool { return l.random.Float64() < p }

func (l *loop) between(least, most time.Duration) time.Duration {
	return least + time.Duration(l.random.Int64N(int64(most-least)+1))
}

func pick[T any](l *loop, from ...T) T { return from[l.random.IntN(len(from))] }

type timer struct {
	at    time.Duration
	order int
	fire  func()
}

type timers []*timer

func (h timers) Len() int      { return len(h) }
func (h timers) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h *timers) Push(t any)   { *h = append(*h, t.(*timer)) }

func (h timers) Less(i, j int) bool {
	return h[i].at < h[j].at || h[i].at == h[j].at && h[i].order < h[j].order
}

func (h *timers) Pop() any {
	last := (*h)[len(*h)-1]
	*h = (*h)[:len(*h)-1]
	return last
}

// A process is the sched.Scheduler of one simulated program.
type process struct {
	*loop
	// skew is how wrong its machine's clock is.
	skew        time.Duration
	frozenUntil time.Duration
	dead        bool
	// waiting are its tasks that something besides time can wake.
	waiting []*task
}

func (p *process) Now() time.Time                           { return epoch.Add(p.now + p.skew) }
func (p *process) Uptime() time.Duration                    { return p.now }
func (p *process) Jitter(limit time.Duration) time.Duration { return p.between(0, max(0, limit)) }

func (p *process) NewID() string {
	p.count++
	return strconv.Itoa(p.count)
}

func (p *process) Go(work func()) {
	if !p.dead {
		t := p.newTask()
		t.process, t.work = p, work
		p.ready = append(p.ready, t)
	}
}

func (p *process) WithTimeout(ctx context.Context, limit time.Duration) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	p.after(limit, func() {
		cancel()
		p.wake()
	})
	return ctx, cancel
}

func (p *process) Wait(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool {
	if p.dead {
		panic(killed{})
	}
	t := p.running
	t.signal, t.done, t.signalled = signal, ctx.Done(), false
	if signal != nil || t.done != nil {
		p.waiting = append(p.waiting, t)
	}
	if wait := t.wait; limit < sched.Forever {
		p.after(limit, func() {
			if t.wait == wait {
				p.waiting = slices.DeleteFunc(p.waiting, func(other *task) bool { return other == t })
				p.makeReady(t)
			}
		})
	}
	if !t.yield(struct{}{}) {
		panic(killed{})
	}
	return t.signalled
}

func (p *process) sleep(d time.Duration) { p.Wait(context.Background(), nil, d) }

func (p *process) makeReady(t *task) {
	t.wait++
	p.ready = append(p.ready, t)
}

// wake readies the tasks whose signal or context has fired.
func (p *process) wake() {
	p.waiting = slices.DeleteFunc(p.waiting, func(t *task) bool {
		if t.signalled = fired(t.signal); !t.signalled && !fired(t.done) {
			return false
		}
		p.makeReady(t)
		return true
	})
}

func fired(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}
