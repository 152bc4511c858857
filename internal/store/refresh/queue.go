package refresh

import (
	"context"
	"slices"
	"sync"
	"time"

	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
)

const (
	// A pod gives out twice as many turns as the breaker has permits. So while
	// some tasks make their token calls, as many get ready to make theirs.
	maxTurns           = 2 * sharedstate.MaxCalls
	maxBackgroundTurns = 2 * sharedstate.MaxBackgroundCalls

	// maxQueueWait is how long a task waits for a turn. It leaves a request time for the refresh itself.
	maxQueueWait = WaitTimeout * 3 / 4
	// maxQueuedAhead limits the waiting tasks whose trigger is Ahead. Their grants still
	// work, and the sweep comes to them, unless it has to queue behind thousands.
	maxQueuedAhead = 16
	// maxRetryAfter limits an estimate that is made from a queue that has hardly moved.
	maxRetryAfter = 5 * time.Minute
)

// A queue lets only a few of a pod's tasks past step 1 at a time. The others wait
// for a turn without calling Redis, so Redis's load does not grow with their number.
// Turns go in order of arrival, but to a background task only if no other waits.
type queue struct {
	sched sched.Scheduler

	mu sync.Mutex
	// awaited and background are the turns that have not begun.
	awaited, background []*turn
	// running counts the turns that have begun and not ended, and runningBackground those of background tasks.
	running, runningBackground int
	// begun counts all the turns that have ever begun.
	begun int
}

// A turn is one task's permission to take steps 2 to 6.
type turn struct {
	background bool
	// begins is closed when the turn begins, which also sets running.
	begins  chan struct{}
	running bool
}

// enter waits for a turn, which the caller must pass to leave. It also reports whether it has had to wait.
// If ctx ends first, or after maxQueueWait, the error says when a turn is likely to be free.
func (q *queue) enter(ctx context.Context, goal Goal) (t *turn, waited bool, err error) {
	t = &turn{background: goal.callKind() == sharedstate.Background, begins: make(chan struct{})}
	q.mu.Lock()
	if goal.Trigger == Ahead && len(q.background) >= maxQueuedAhead {
		q.mu.Unlock()
		return nil, false, errNotAdmitted
	}
	line := q.lineOf(t)
	*line = append(*line, t)
	q.beginTurns()
	beganAtOnce := t.running
	begunBefore := q.begun
	q.mu.Unlock()
	if beganAtOnce {
		return t, false, nil
	}

	arrived := q.sched.Uptime()
	q.sched.Wait(ctx, t.begins, maxQueueWait)

	q.mu.Lock()
	defer q.mu.Unlock()
	if t.running {
		return t, true, nil
	}
	*line = slices.DeleteFunc(*line, func(other *turn) bool { return other == t })
	timePerTurn := (q.sched.Uptime() - arrived) / time.Duration(max(1, q.begun-begunBefore))
	return nil, true, notAdmittedError(q.timeToServeAll(timePerTurn))
}

// timeToServeAll estimates how long the tasks that wait now will take. When a crowd gives up together, each
// leaves a shorter queue than the one before. Its requests then come back as fast as they can be served.
func (q *queue) timeToServeAll(timePerTurn time.Duration) time.Duration {
	estimate := timePerTurn * time.Duration(len(q.awaited))
	// A request that is early only waits a little, while one that is late leaves a permit unused.
	estimate -= estimate / 10
	return min(max(time.Second, estimate), maxRetryAfter)
}

// leave ends a turn, and begins the next.
func (q *queue) leave(t *turn) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.running--
	if t.background {
		q.runningBackground--
	}
	q.beginTurns()
}

func (q *queue) lineOf(t *turn) *[]*turn {
	if t.background {
		return &q.background
	}
	return &q.awaited
}

// beginTurns begins as many turns as there is room for. The caller holds q.mu.
func (q *queue) beginTurns() {
	for q.running < maxTurns {
		var next *turn
		switch {
		case len(q.awaited) > 0:
			next = q.awaited[0]
			q.awaited = q.awaited[1:]
		case len(q.background) > 0 && q.runningBackground < maxBackgroundTurns:
			next = q.background[0]
			q.background = q.background[1:]
			q.runningBackground++
		default:
			return
		}
		q.running++
		q.begun++
		next.running = true
		close(next.begins)
	}
}
