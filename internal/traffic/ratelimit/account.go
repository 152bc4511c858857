package ratelimit

import (
	"sync"
	"time"
)

const (
	// maxWaiting keeps one account from taking up all the requests that a pod admits.
	maxWaiting = 512
	// reservedPerCaller is how many of a caller's requests may wait even when others have reached maxWaiting.
	reservedPerCaller = 4
)

// An account is what this pod knows of one account's windows.
type account struct {
	// calls is for ordinary requests. reports has the window for reports, and then the window of calls.
	calls, reports *windowSet

	// mu guards the state of the windows and of their sets, and waiting.
	mu sync.Mutex
	// waiting counts each caller's requests that wait in this pod.
	waiting map[string]int
}

func newAccount(keyPrefix string, all, reports Limit) *account {
	allWindow := newWindow(all, keyPrefix+"all:")
	reportsWindow := newWindow(reports, keyPrefix+"reports:")
	a := &account{waiting: map[string]int{}}
	a.calls = newWindowSet(a, allWindow)
	a.reports = newWindowSet(a, reportsWindow, allWindow)
	return a
}

func (a *account) windowsFor(report bool) *windowSet {
	if report {
		return a.reports
	}
	return a.calls
}

// hasRoom reports whether one more of the caller's requests may wait. a.mu must be held.
func (a *account) hasRoom(caller string) bool {
	total := 0
	for _, n := range a.waiting {
		total += n
	}
	return total < maxWaiting || a.waiting[caller] < reservedPerCaller
}

// A windowSet is the windows that must all have a slot for one kind of request.
//
// A request queues for a window only once the earlier windows have a slot for it.
// That way a report which waits for the reports' limit does not hold up other calls.
type windowSet struct {
	account *account
	// windows leaves out those whose limit is off.
	windows []*window
	// keys are the Redis keys of all the windows, in order.
	keys []string
	// own is the window that exists for this kind of request, and the one that a pause stops.
	// It is nil if its limit is off.
	own *window

	waiters  waiters
	refusals refusals
	// local means that the last attempt went by the pod's own windows.
	local bool
}

// newWindowSet returns a set whose own window is windows[0]. A nil window stands for a limit that is off.
func newWindowSet(a *account, windows ...*window) *windowSet {
	set := &windowSet{account: a, own: windows[0]}
	for _, w := range windows {
		if w != nil {
			set.windows = append(set.windows, w)
			set.keys = append(set.keys, w.keys...)
		}
	}
	return set
}

// prospects returns what the pod knows before r's first attempt: its least wait, and whether it has room to wait.
func (s *windowSet) prospects(r *request) (leastWait time.Duration, hasRoom bool) {
	s.account.mu.Lock()
	defer s.account.mu.Unlock()
	return s.refusals.leastWait(r, time.Now()), s.account.hasRoom(r.caller)
}

// startWaiting returns nil if there is no room for r to wait. Otherwise stopWaiting must follow.
func (s *windowSet) startWaiting(r *request) *waiter {
	s.account.mu.Lock()
	defer s.account.mu.Unlock()
	if !s.account.hasRoom(r.caller) {
		return nil
	}
	s.account.waiting[r.caller]++
	return s.waiters.add(r)
}

func (s *windowSet) stopWaiting(w *waiter) {
	s.account.mu.Lock()
	defer s.account.mu.Unlock()
	s.waiters.remove(w)
	s.account.waiting[w.caller]--
	if s.account.waiting[w.caller] == 0 {
		delete(s.account.waiting, w.caller)
	}
}

// tryAcquireLocally runs an attempt against the pod's own windows, and returns the time until its turn.
func (s *windowSet) tryAcquireLocally(a attempt) time.Duration {
	s.account.mu.Lock()
	defer s.account.mu.Unlock()
	now := time.Since(epoch)
	var wait time.Duration
	waits := make([]time.Duration, len(s.windows))
	for i, w := range s.windows {
		waits[i] = w.waitFor(a.request, now)
		wait = max(wait, waits[i])
	}
	willWait := wait > 0 && wait <= a.timeout
	earlierHaveSlots := true
	for i, w := range s.windows {
		if willWait && earlierHaveSlots {
			w.join(a.request)
		} else {
			w.leave(a.request)
		}
		if a.takesSlots(wait) {
			w.take(a.request, now)
		}
		if waits[i] != 0 {
			earlierHaveSlots = false
		}
	}
	s.setLocal(true)
	s.recordOutcome(a, wait)
	return wait
}

// recordShared updates the pod's own windows after Redis has run an attempt. The request leaves
// any local queue that it joined during an outage. Slots that it took are recorded, so that they
// still count if Redis fails.
func (s *windowSet) recordShared(a attempt, wait time.Duration) {
	s.account.mu.Lock()
	defer s.account.mu.Unlock()
	for _, w := range s.windows {
		w.leave(a.request)
		if a.takesSlots(wait) {
			w.take(a.request, time.Since(epoch))
		}
	}
	s.setLocal(false)
	s.recordOutcome(a, wait)
}

// setLocal records where an attempt has run. When an outage begins or ends, every waiter asks
// again, to take its place in the queue that now counts. The account's lock must be held.
func (s *windowSet) setLocal(local bool) {
	if s.local != local {
		s.local = local
		s.waiters.wakeAll()
	}
}

// recordOutcome keeps the refusals up to date after an attempt. The account's lock must be held.
func (s *windowSet) recordOutcome(a attempt, wait time.Duration) {
	switch {
	case a.timeout == leaveQueue:
		// The queue is now shorter than it was for them.
		s.refusals.clear()
	case wait > a.timeout:
		s.refusals.add(a.request, wait, time.Now())
	}
}

// pauseLocally stops the set's own window for d, in this pod. It never shortens a pause.
func (s *windowSet) pauseLocally(d time.Duration) {
	s.account.mu.Lock()
	defer s.account.mu.Unlock()
	s.own.pausedUntil = max(s.own.pausedUntil, time.Since(epoch)+d)
}

// scriptArgs returns the ARGV of lua/acquire.lua for a batch of attempts.
// lateness is how late the distance to Redis can make a request for its turn.
func (s *windowSet) scriptArgs(attempts []attempt, lateness time.Duration) []any {
	now := time.Now()
	args := make([]any, 0, 3*(len(s.windows)+len(attempts))+2)
	s.account.mu.Lock()
	for _, w := range s.windows {
		// Redis knows nothing of the slots and pauses that the pod took during an outage.
		minWait := w.waitForSlot(0, now.Sub(epoch))
		args = append(args, w.limit.Count, w.limit.slotDuration().Microseconds(), minWait.Microseconds())
	}
	renewals := s.waiters.dueForRenewal(now)
	s.account.mu.Unlock()
	args = append(args, lateness.Microseconds(), len(renewals))
	for _, r := range renewals {
		args = append(args, r.name, now.Sub(r.arrived).Microseconds())
	}
	for _, a := range attempts {
		args = append(args, a.name, now.Sub(a.arrived).Microseconds(), a.timeout.Microseconds())
	}
	return args
}
