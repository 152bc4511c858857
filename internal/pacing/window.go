package pacing

import (
	"slices"
	"time"
)

// A window is one limit on one account, as far as this pod alone knows it. It
// follows the same rules as lua/turn.lua. Its account's lock guards all but limit and keys.
type window struct {
	limit Limit
	// keys are the shared window's, in the order that turn.lua takes them.
	keys []string

	// freed holds when each taken slot is free again, counted from epoch, soonest first.
	freed       []time.Duration
	queue       []*ticket
	pausedUntil time.Time
}

// epoch lets a slot take 8 bytes, and still follow the monotonic clock.
var epoch = time.Now()

// newWindow returns nil for a limit that is off.
func newWindow(limit Limit, keyPrefix string) *window {
	if limit.Count == 0 {
		return nil
	}
	return &window{limit: limit, keys: []string{keyPrefix + "pause", keyPrefix + "slots", keyPrefix + "queue", keyPrefix + "seen"}}
}

// wait returns the time until a ticket's turn, if all who are ahead of it take theirs.
func (w *window) wait(ahead int, now time.Time) time.Duration {
	w.release(now)
	wait := max(0, w.pausedUntil.Sub(now))
	if slot := len(w.freed) + ahead%w.limit.Count - w.limit.Count; slot >= 0 {
		wait = max(wait, w.freed[slot]-now.Sub(epoch))
	}
	return wait + time.Duration(ahead/w.limit.Count)*w.limit.hold()
}

func (w *window) ahead(t *ticket) int {
	if i := slices.IndexFunc(w.queue, func(other *ticket) bool { return other == t || other.arrived.After(t.arrived) }); i >= 0 {
		return i
	}
	return len(w.queue)
}

func (w *window) join(t *ticket) {
	if i := w.ahead(t); i == len(w.queue) || w.queue[i] != t {
		w.queue = slices.Insert(w.queue, i, t)
	}
}

func (w *window) leave(t *ticket) {
	if i := slices.Index(w.queue, t); i >= 0 {
		w.queue = slices.Delete(w.queue, i, i+1)
	}
}

func (w *window) take(now time.Time) {
	w.release(now)
	w.freed = append(w.freed, now.Sub(epoch)+w.limit.hold())
}

func (w *window) release(now time.Time) {
	for len(w.freed) > 0 && w.freed[0] <= now.Sub(epoch) {
		w.freed = w.freed[1:]
	}
}
