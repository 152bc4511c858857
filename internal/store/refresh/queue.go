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

	// How long a task waits for a turn lies between these.
	minQueueWait = WaitTimeout / 4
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
	// lastTurnTook is the length of the turn that ended last. It is long when many pods want permits.
	lastTurnTook time.Duration
}

// A turn is one task's permission to take steps 2 to 6.
type turn struct {
	background bool
	// begins is closed when the turn begins, which also sets running and the uptime beganAt.
	begins  chan struct{}
	running bool
	beganAt time.Duration
}

// enter waits for a turn, which the caller must pass to leave. It also reports whether it has had to wait.
// If ctx ends first, or the turn would come too late for a request, the error says when one is likely to be free.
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
	patience := q.patience()
	q.mu.Unlock()
	if beganAtOnce {
		return t, false, nil
	}

	arrived := q.sched.Uptime()
	q.sched.Wait(ctx, t.begins, patience)

	q.mu.Lock()
	defer q.mu.Unlock()
	if t.running {
		return t, true, nil
	}
	*line = slices.DeleteFunc(*line, func(other *turn) bool { return other == t })
	timePerTurn := (q.sched.Uptime() - arrived) / time.Duration(max(1, q.begun-begunBefore))
	return nil, true, notAdmittedError(q.retryAfter(timePerTurn))
}

// patience returns how long a task can wait, and still finish its turn before a request stops waiting for it.
func (q *queue) patience() time.Duration {
	return min(max(minQueueWait, WaitTimeout-2*q.lastTurnTook), maxQueueWait)
}

// retryAfter estimates when a task that has given up could get a turn, if the tasks that still wait go first. When a
// crowd gives up together, each leaves a shorter queue than the one before. So they come back as fast as they are served.
func (q *queue) retryAfter(timePerTurn time.Duration) time.Duration {
	untilTurn := timePerTurn * time.Duration(len(q.awaited))
	// To come back somewhat early allows for an error either way: the task neither gives up again nor leaves a permit unused.
	early := untilTurn - q.patience()/2
	return min(max(time.Second, early), maxRetryAfter)
}

// leave ends a turn, and begins the next.
func (q *queue) leave(t *turn) {
	q.mu.Lock()
	defer q.mu.Unlock()
	q.lastTurnTook = q.sched.Uptime() - t.beganAt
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
		next.beganAt = q.sched.Uptime()
		close(next.begins)
	}
}
