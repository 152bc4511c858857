package pacing

import (
	"sync"
	"time"
)

// An account is what this pod knows of one account's windows.
type account struct {
	calls, reports course

	// mu guards the windows' state, and waiting.
	mu sync.Mutex
	// waiting counts each caller's requests that wait in this pod.
	waiting map[string]int
}

// A course is the windows that must all have a slot for one kind of request. A ticket
// queues for the next only once the one before has, so that a report does not hold up other calls.
type course struct {
	account *account
	windows []*window
	// keys are those of the shared windows.
	keys []string
	// own is the window that is for this kind of request, or nil if its limit is off.
	own     *window
	batcher batcher
}

func newAccount(keyPrefix string, all, reports Limit) *account {
	a := &account{waiting: map[string]int{}}
	a.calls.account, a.reports.account = a, a
	a.calls.own, a.reports.own = newWindow(all, keyPrefix+"all:"), newWindow(reports, keyPrefix+"reports:")
	a.calls.add(a.calls.own)
	a.reports.add(a.reports.own)
	a.reports.add(a.calls.own)
	return a
}

func (a *account) course(report bool) *course {
	if report {
		return &a.reports
	}
	return &a.calls
}

// startWaiting reports whether there is room for the caller to wait. If so, stopWaiting must follow.
func (a *account) startWaiting(caller string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	all := 0
	for _, n := range a.waiting {
		all += n
	}
	if all >= maxWaiting && a.waiting[caller] >= alwaysWaiting {
		return false
	}
	a.waiting[caller]++
	return true
}

func (a *account) stopWaiting(caller string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.waiting[caller]--; a.waiting[caller] == 0 {
		delete(a.waiting, caller)
	}
}

func (c *course) add(w *window) {
	if w != nil {
		c.windows, c.keys = append(c.windows, w), append(c.keys, w.keys...)
	}
}

// turnAlone is a ticket's turn by what this pod knows.
func (c *course) turnAlone(q question) (wait time.Duration) {
	c.account.mu.Lock()
	defer c.account.mu.Unlock()
	now, own := time.Since(epoch), make([]time.Duration, len(c.windows))
	for i, w := range c.windows {
		own[i] = w.turn(q.ticket, now)
		wait = max(wait, own[i])
	}
	reached := true
	for i, w := range c.windows {
		if reached && 0 < wait && wait <= q.patience {
			w.join(q.ticket)
		} else {
			w.leave(q.ticket)
		}
		if reached = reached && own[i] == 0; wait == 0 && q.patience != leaving {
			w.take(q.ticket, now)
		}
	}
	return wait
}

// note follows Redis's answer. Its slots are noted too, for the pod to go by should Redis fail.
func (c *course) note(q question, wait time.Duration) {
	c.account.mu.Lock()
	defer c.account.mu.Unlock()
	for _, w := range c.windows {
		if w.leave(q.ticket); wait == 0 && q.patience != leaving {
			w.take(q.ticket, time.Since(epoch))
		}
	}
}

// pause stops the course's own window, in this pod.
func (c *course) pause(d time.Duration) {
	c.account.mu.Lock()
	defer c.account.mu.Unlock()
	c.own.pausedUntil = max(c.own.pausedUntil, time.Since(epoch)+d)
}

// arguments are those of turn.lua.
func (c *course) arguments(questions []question) []any {
	now, args := time.Now(), make([]any, 0, 3*(len(c.windows)+len(questions)))
	c.account.mu.Lock()
	for _, w := range c.windows {
		// Redis knows nothing of the slots and pauses that the pod took during an outage.
		args = append(args, w.limit.Count, w.limit.hold().Microseconds(), w.wait(0, now.Sub(epoch)).Microseconds())
	}
	c.account.mu.Unlock()
	for _, q := range questions {
		args = append(args, q.name, now.Sub(q.arrived).Microseconds(), q.patience.Microseconds())
	}
	return args
}
