package ratelimit

import (
	"context"
	"slices"
	"time"
)

const (
	// pollInterval is the longest that the first of a caller's waiters sleeps: those ahead
	// of it may have left, or Harvest may have called for a pause.
	pollInterval = 2 * time.Second
	// nearTurn is how close a turn must be for its waiter not to ask before it. The waiter
	// could miss the turn while it waits for Redis.
	nearTurn = 250 * time.Millisecond
	// renewalInterval is the least time between two renewals of the waiters' places in Redis.
	// Together with pollInterval, it must be below placeTTL in lua/acquire.lua.
	renewalInterval = time.Second
	// wakeCount is how many waiters are woken by one that leaves. With two, the news of
	// a shorter queue reaches twice as many waiters with each round trip to Redis.
	wakeCount = 2
)

// A waiter is a request that waits in this pod for its turn.
type waiter struct {
	*request
	// woken gets a value when the waiter is to ask before the turn that it expects.
	woken chan struct{}

	// The account's lock guards these two. asleep is false while the waiter asks, or is about to.
	asleep bool
	turn   time.Time
}

// waiters are the requests that wait in this pod for one windowSet. Its account's lock guards them.
//
// A waiter sleeps until the turn that it was told to expect, so a long queue costs Redis no more calls than a short one.
// The turn can change meanwhile. So the first waiter of each caller polls, and a waiter that leaves wakes the next ones.
type waiters struct {
	// byCaller has each caller's waiters in order of arrival.
	byCaller map[string][]*waiter
	// renewedAt is when their places in Redis were last renewed.
	renewedAt time.Time
}

func (ws *waiters) add(r *request) *waiter {
	if ws.byCaller == nil {
		ws.byCaller = map[string][]*waiter{}
	}
	w := &waiter{request: r, woken: make(chan struct{}, 1)}
	queue := ws.byCaller[r.caller]
	position := len(queue)
	for position > 0 && queue[position-1].after(r) {
		position--
	}
	ws.byCaller[r.caller] = slices.Insert(queue, position, w)
	return w
}

// remove takes w out, and has the next waiters of its caller ask whether their turn has changed.
func (ws *waiters) remove(w *waiter) {
	queue := slices.DeleteFunc(ws.byCaller[w.caller], func(other *waiter) bool { return other == w })
	if len(queue) == 0 {
		delete(ws.byCaller, w.caller)
		return
	}
	ws.byCaller[w.caller] = queue

	left := wakeCount
	for _, next := range queue {
		if !next.asleep {
			continue
		}
		if time.Until(next.turn) > nearTurn {
			next.wake()
		}
		left--
		if left == 0 {
			return
		}
	}
}

func (ws *waiters) wakeAll() {
	for _, queue := range ws.byCaller {
		for _, w := range queue {
			w.wake()
		}
	}
}

// dueForRenewal returns the requests whose places in Redis are to be renewed now, if it is time for that.
// It leaves out the waiters that are asking, since one of those may have its slot already.
func (ws *waiters) dueForRenewal(now time.Time) []*request {
	if now.Sub(ws.renewedAt) < renewalInterval {
		return nil
	}
	ws.renewedAt = now
	var due []*request
	for _, queue := range ws.byCaller {
		for _, w := range queue {
			if w.asleep {
				due = append(due, w.request)
			}
		}
	}
	return due
}

// wake ends the waiter's sleep, if it is asleep. The account's lock must be held.
func (w *waiter) wake() {
	if w.asleep {
		w.asleep = false
		w.woken <- struct{}{}
	}
}

// sleep returns when it is time for the waiter to ask again, or when ctx ends. Its turn is expected after wait.
func (w *waiter) sleep(ctx context.Context, wait time.Duration) error {
	first := w.beginSleep(wait)
	defer w.endSleep()
	if first {
		wait = untilNextPoll(wait)
	}
	select {
	case <-ctx.Done():
	case <-w.woken:
	case <-time.After(wait):
	}
	return ctx.Err()
}

// beginSleep reports whether the waiter is the first of its caller's.
func (w *waiter) beginSleep(wait time.Duration) (first bool) {
	w.set.account.mu.Lock()
	defer w.set.account.mu.Unlock()
	turn := time.Now().Add(wait)
	queue := w.set.waiters.byCaller[w.caller]
	first = queue[0] == w
	putOff := !w.turn.IsZero() && turn.Sub(w.turn) > pollInterval
	if first && putOff {
		// There has probably been a pause. Those that can no longer be served in time should be refused now.
		for _, other := range queue {
			other.wake()
		}
	}
	w.asleep = true
	w.turn = turn
	return first
}

func (w *waiter) endSleep() {
	w.set.account.mu.Lock()
	defer w.set.account.mu.Unlock()
	w.asleep = false
	// It may have been woken just as its time was up.
	select {
	case <-w.woken:
	default:
	}
}

// untilNextPoll returns how long the first of a caller's waiters sleeps, if its turn is expected after wait.
func untilNextPoll(wait time.Duration) time.Duration {
	if wait <= nearTurn {
		return wait
	}
	// The regular polls fall on the clock's multiples of pollInterval, so that all of a pod's share a call to Redis.
	untilRegularPoll := pollInterval - time.Duration(time.Now().UnixNano())%pollInterval
	// The turn may come sooner than expected, so the waiter asks again when half of the time has passed.
	return min(untilRegularPoll, wait/2)
}
