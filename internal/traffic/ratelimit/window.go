package ratelimit

import (
	"slices"
	"time"
)

// lateAllowance is how late a request may take its slot without lowering the rate of a window that has a queue.
const lateAllowance = 10 * time.Millisecond

// A window keeps each moment as the time since epoch. That lets a slot take 8 bytes, and still follow the monotonic clock.
var epoch = time.Now()

// A window is one limit on one account, as far as this pod alone knows it. It follows the
// same rules as lua/acquire.lua. Its account's lock guards every field but limit and keys.
type window struct {
	limit Limit
	// keys are those of the same window in Redis, in the order that the script takes them.
	keys []string

	// freeAt holds when each taken slot is free again, soonest first.
	freeAt      []time.Duration
	pausedUntil time.Duration
	// queue is in order of arrival.
	queue  []*request
	clocks callerClocks
}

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

func (w *window) pauseKey() string { return w.keys[0] }

// waitFor returns the time until r's turn, supposing that all who are ahead of it take theirs.
func (w *window) waitFor(r *request, now time.Duration) time.Duration {
	w.clocks.track(r.caller, now)
	if len(w.clocks) == 1 {
		// A lone caller goes in order of arrival, and may take every slot at once.
		return w.waitForSlot(arrivedBefore(w.queue, r), now)
	}
	ahead := w.clocks.countAhead(w.queue, r, w.limit.evenGap(), now)
	othersWait := slices.ContainsFunc(w.queue, func(other *request) bool { return other != r })
	// waitForSlot comes first, since it drops the slots that are free again.
	wait := w.waitForSlot(ahead, now)
	return max(wait, w.waitForSpacing(ahead, othersWait, now))
}

// waitForSlot returns the time until the limit and any pause allow a request that has so many others ahead of it.
func (w *window) waitForSlot(ahead int, now time.Duration) time.Duration {
	w.dropFreeSlots(now)
	wait := max(0, w.pausedUntil-now)
	rounds, slot := w.slotFor(ahead)
	if slot >= 0 {
		wait = max(wait, w.freeAt[slot]-now)
	}
	return wait + time.Duration(rounds)*w.limit.slotDuration()
}

// slotFor says which slot a request gets when so many others are ahead of it. The queue takes the free
// slots first, then the taken ones as they come free, and so on, round after round. rounds is how often
// others use the slot first. slot is an index into freeAt, or negative for a slot that is free.
func (w *window) slotFor(ahead int) (rounds, slot int) {
	free := w.limit.Count - len(w.freeAt)
	return ahead / w.limit.Count, ahead%w.limit.Count - free
}

// waitForSpacing returns the least wait in a window that has several callers. A fair queue is of
// no use once a burst has taken every slot, so the slots beyond a first burst are spread out.
func (w *window) waitForSpacing(ahead int, othersWait bool, now time.Duration) time.Duration {
	taken := len(w.freeAt)
	placeInRound := ahead % w.limit.Count
	if taken+placeInRound < w.limit.burst() {
		return 0
	}

	// A slot may be taken only if the slots after it can follow with no more than maxGap between them.
	// The last of those is the one that the round's first request takes, a whole slotDuration from now.
	duration := w.limit.slotDuration()
	gap := w.limit.maxGap()
	rounds, slot := w.slotFor(ahead)
	wait := duration - time.Duration(w.limit.Count-placeInRound)*gap
	for i := max(slot, 0); i < taken; i++ {
		wait = max(wait, w.freeAt[i]-now-time.Duration(i-slot)*gap)
	}
	wait += time.Duration(rounds) * duration

	// Slots that come free together would all go to the caller with the most requests waiting.
	// So while there is a queue, each slot also keeps an even gap from the last that was taken.
	if othersWait && taken >= w.limit.burst() {
		lastTakenAt := w.freeAt[taken-1] - duration
		due := lastTakenAt + time.Duration(ahead+1)*(w.limit.evenGap()-lateAllowance)
		wait = max(wait, due-now)
	}
	return wait
}

// arrivedBefore returns r's index in a queue, or the index that it would have if it joined.
func arrivedBefore(queue []*request, r *request) int {
	for i, other := range queue {
		if other == r || other.after(r) {
			return i
		}
	}
	return len(queue)
}

// join puts r in the queue, unless it is there already.
func (w *window) join(r *request) {
	if i := arrivedBefore(w.queue, r); i == len(w.queue) || w.queue[i] != r {
		w.queue = slices.Insert(w.queue, i, r)
	}
}

// leave takes r out of the queue, if it is there.
func (w *window) leave(r *request) {
	if i := slices.Index(w.queue, r); i >= 0 {
		w.queue = slices.Delete(w.queue, i, i+1)
	}
}

// take gives r a slot, and counts it against r's caller.
func (w *window) take(r *request, now time.Duration) {
	w.dropFreeSlots(now)
	w.freeAt = append(w.freeAt, now+w.limit.slotDuration())
	w.clocks.track(r.caller, now)
	w.clocks.advance(r.caller, w.limit.evenGap(), now)
}

func (w *window) dropFreeSlots(now time.Duration) {
	for len(w.freeAt) > 0 && w.freeAt[0] <= now {
		w.freeAt = w.freeAt[1:]
	}
}
