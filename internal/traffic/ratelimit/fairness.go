package ratelimit

import (
	"cmp"
	"slices"
	"time"

	"harvest-proxy/internal/base/naming"
)

// callerTTL is how long a window remembers a caller that has gone quiet.
const callerTTL = time.Hour

// callerClocks decides whose turn it is among a window's callers, by fair queuing with virtual clocks.
//
// Each caller has a clock. Every slot that the caller takes moves its clock on by the
// even gap between slots, and a clock that is behind counts as now. A caller's first
// waiting request is due at its clock, and each later one a gap after the one before.
// Requests go in the order in which they are due. So busy callers take turns, a quiet
// one goes first, and none can save up slots for later.
type callerClocks []callerClock

type callerClock struct {
	caller string
	// time is counted from epoch.
	time time.Duration
}

// compareClocks orders callers by who was served longest ago, and then by name.
func compareClocks(a, b callerClock) int {
	return cmp.Or(cmp.Compare(a.time, b.time), cmp.Compare(a.caller, b.caller))
}

// index returns the position of the caller's clock, or -1.
func (c callerClocks) index(caller string) int {
	return slices.IndexFunc(c, func(clock callerClock) bool { return clock.caller == caller })
}

// get returns the caller's clock. That of an unknown caller stands at now.
func (c callerClocks) get(caller string, now time.Duration) callerClock {
	if i := c.index(caller); i >= 0 {
		return c[i]
	}
	return callerClock{caller: caller, time: now}
}

// track gives the caller a clock if it has none, and forgets the callers that have gone quiet.
func (c *callerClocks) track(caller string, now time.Duration) {
	*c = slices.DeleteFunc(*c, func(clock callerClock) bool { return clock.time < now-callerTTL })
	if c.index(caller) >= 0 {
		return
	}
	if len(*c) == naming.MaxCallers {
		// The caller that was served longest ago makes room.
		slices.SortFunc(*c, compareClocks)
		*c = slices.Delete(*c, 0, 1)
	}
	*c = append(*c, callerClock{caller: caller, time: now})
}

// advance moves the caller's clock on by gap. track must have given it one.
func (c callerClocks) advance(caller string, gap, now time.Duration) {
	clock := &c[c.index(caller)]
	clock.time = max(clock.time, now) + gap
}

// countAhead returns how many requests of the queue go before r.
// The queue is in order of arrival, and need not hold r.
func (c callerClocks) countAhead(queue []*request, r *request, gap, now time.Duration) int {
	position := arrivedBefore(queue, r)
	ownAhead := 0
	waitingByCaller := map[string]int{}
	for i, other := range queue {
		if other.caller != r.caller {
			waitingByCaller[other.caller]++
		} else if i < position {
			ownAhead++
		}
	}

	own := c.get(r.caller, now)
	due := max(own.time, now) + time.Duration(ownAhead)*gap
	ahead := ownAhead
	for caller, waiting := range waitingByCaller {
		other := c.get(caller, now)
		// headStart is how long before r the other caller's first request is due.
		headStart := due - max(other.time, now)
		if compareClocks(other, own) < 0 {
			// The other caller wins a tie.
			headStart++
		}
		// One of its requests is due in each gap of the head start, rounding up.
		dueEarlier := int((max(headStart, 0) + gap - 1) / gap)
		ahead += min(waiting, dueEarlier)
	}
	return ahead
}
