package pacing

import (
	"slices"
	"time"
)

// lateness is how late a ticket may take its slot without lowering a crowded window's rate.
const lateness = 10 * time.Millisecond

// A window is one limit on one account, as far as this pod alone knows it. It
// follows the same rules as lua/turn.lua. Its account's lock guards all but limit and keys.
type window struct {
	limit Limit
	// keys are the shared window's, in the order that turn.lua takes them.
	keys []string

	// freed holds when each taken slot is free again, soonest first.
	freed       []time.Duration
	pausedUntil time.Duration
	// queue is in order of arrival.
	queue  []*ticket
	shares shares
}

// A window counts its moments from epoch. That lets a slot take 8 bytes, and still follow the monotonic clock.
var epoch = time.Now()

// newWindow returns nil for a limit that is off.
func newWindow(limit Limit, keyPrefix string) *window {
	if limit.Count == 0 {
		return nil
	}
	w := &window{limit: limit, pausedUntil: time.Since(epoch)}
	for _, name := range []string{"pause", "slots", "queue", "seen", "callers"} {
		w.keys = append(w.keys, keyPrefix+name)
	}
	return w
}

// turn returns the time until t's turn, if all who are ahead of it take theirs.
func (w *window) turn(t *ticket, now time.Duration) time.Duration {
	if w.shares.meet(t.caller, now); len(w.shares) == 1 {
		return w.wait(w.arrivedBefore(t), now)
	}
	ahead := w.shares.ahead(w.queue, t, w.limit.evenGap(), now)
	wait := w.wait(ahead, now)
	crowded := slices.ContainsFunc(w.queue, func(other *ticket) bool { return other != t })
	return max(wait, w.spacing(ahead, crowded, now))
}

// wait returns the time until the limit allows a ticket with so many ahead of it.
func (w *window) wait(ahead int, now time.Duration) time.Duration {
	w.release(now)
	wait := max(0, w.pausedUntil-now)
	if slot := len(w.freed) + ahead%w.limit.Count - w.limit.Count; slot >= 0 {
		wait = max(wait, w.freed[slot]-now)
	}
	return wait + time.Duration(ahead/w.limit.Count)*w.limit.hold()
}

// spacing is the wait in a window that has several callers. A fair queue is of no
// use once a burst has taken every slot, so those beyond a first burst are spread out.
func (w *window) spacing(ahead int, crowded bool, now time.Duration) time.Duration {
	count, hold, gap := w.limit.Count, w.limit.hold(), w.limit.longestGap()
	taken, place := len(w.freed), ahead%count
	if taken+place < w.limit.burst() {
		return 0
	}
	// A slot may go only if the ones after it can follow with no more than the longest gap between.
	slot, wait := taken+place-count, hold-time.Duration(count-place)*gap
	for i := max(slot, 0); i < taken; i++ {
		wait = max(wait, w.freed[i]-now-time.Duration(i-slot)*gap)
	}
	wait += time.Duration(ahead/count) * hold
	// Slots that come free together would all go to the caller with the longest line.
	if crowded && taken >= w.limit.burst() {
		wait = max(wait, w.freed[taken-1]-hold-now+time.Duration(ahead+1)*(w.limit.evenGap()-lateness))
	}
	return wait
}

func (w *window) arrivedBefore(t *ticket) int {
	if i := slices.IndexFunc(w.queue, func(other *ticket) bool { return other == t || other.arrived.After(t.arrived) }); i >= 0 {
		return i
	}
	return len(w.queue)
}

func (w *window) join(t *ticket) {
	if i := w.arrivedBefore(t); i == len(w.queue) || w.queue[i] != t {
		w.queue = slices.Insert(w.queue, i, t)
	}
}

func (w *window) leave(t *ticket) {
	if i := slices.Index(w.queue, t); i >= 0 {
		w.queue = slices.Delete(w.queue, i, i+1)
	}
}

func (w *window) take(t *ticket, now time.Duration) {
	w.release(now)
	w.freed = append(w.freed, now+w.limit.hold())
	w.shares.meet(t.caller, now)
	w.shares.charge(t.caller, w.limit.evenGap(), now)
}

func (w *window) release(now time.Duration) {
	for len(w.freed) > 0 && w.freed[0] <= now {
		w.freed = w.freed[1:]
	}
}
