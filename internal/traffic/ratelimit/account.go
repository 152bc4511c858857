package ratelimit

import (
	"sync"
	"time"

	"harvest-proxy/internal/base/batch"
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

	// mu guards the state of the windows, and waiting.
	mu sync.Mutex
	// waiting counts each caller's requests that wait in this pod.
	waiting map[string]int
}

func newAccount(keyPrefix string, all, reports Limit, shared *sharedWindows) *account {
	allWindow := newWindow(all, keyPrefix+"all:")
	reportsWindow := newWindow(reports, keyPrefix+"reports:")
	a := &account{waiting: map[string]int{}}
	a.calls = newWindowSet(a, shared, allWindow)
	a.reports = newWindowSet(a, shared, reportsWindow, allWindow)
	return a
}

func (a *account) windowsFor(report bool) *windowSet {
	if report {
		return a.reports
	}
	return a.calls
}

// startWaiting reports whether there is room for one more of the caller's requests to wait.
// If there is, stopWaiting must follow.
func (a *account) startWaiting(caller string) bool {
	a.mu.Lock()
	defer a.mu.Unlock()
	total := 0
	for _, n := range a.waiting {
		total += n
	}
	if total >= maxWaiting && a.waiting[caller] >= reservedPerCaller {
		return false
	}
	a.waiting[caller]++
	return true
}

func (a *account) stopWaiting(caller string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.waiting[caller]--
	if a.waiting[caller] == 0 {
		delete(a.waiting, caller)
	}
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
	// attempts lets concurrent attempts share a call to Redis. Each result is a wait in microseconds.
	attempts batch.Batcher[attempt, int64]
}

// newWindowSet returns a set whose own window is windows[0]. A nil window stands for a limit that is off.
func newWindowSet(a *account, shared *sharedWindows, windows ...*window) *windowSet {
	set := &windowSet{account: a, own: windows[0]}
	set.attempts.Send = shared.runAcquireScript
	// A request that has waited through one failed call goes by the local windows, and does not wait for another.
	set.attempts.FailFast = true
	for _, w := range windows {
		if w != nil {
			set.windows = append(set.windows, w)
			set.keys = append(set.keys, w.keys...)
		}
	}
	return set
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
}

// pauseLocally stops the set's own window for d, in this pod. It never shortens a pause.
func (s *windowSet) pauseLocally(d time.Duration) {
	s.account.mu.Lock()
	defer s.account.mu.Unlock()
	s.own.pausedUntil = max(s.own.pausedUntil, time.Since(epoch)+d)
}

// scriptArgs returns the ARGV of lua/acquire.lua for a batch of attempts.
func (s *windowSet) scriptArgs(attempts []attempt) []any {
	now := time.Now()
	args := make([]any, 0, 3*(len(s.windows)+len(attempts)))
	s.account.mu.Lock()
	for _, w := range s.windows {
		// Redis knows nothing of the slots and pauses that the pod took during an outage.
		minWait := w.waitForSlot(0, now.Sub(epoch))
		args = append(args, w.limit.Count, w.limit.slotDuration().Microseconds(), minWait.Microseconds())
	}
	s.account.mu.Unlock()
	for _, a := range attempts {
		args = append(args, a.name, now.Sub(a.arrived).Microseconds(), a.timeout.Microseconds())
	}
	return args
}
