package pacing

import (
	"cmp"
	"slices"
	"time"

	"harvest-proxy/internal/caller"
)

// lately is how long a window remembers a caller.
const lately = time.Hour

// shares decides whose turn it is among the callers that have used a window lately.
//
// Each caller has a clock, which a slot moves on by the even gap between slots, and
// which counts as now while it is behind. A caller's next ticket is due at its
// clock, and each later one a gap after that. Tickets go in the order that they are
// due. So busy callers take turns, a quiet one goes first, and none can save up.
type shares []share

type share struct {
	caller string
	// clock is counted from epoch.
	clock time.Duration
}

func (s shares) find(name string) int {
	return slices.IndexFunc(s, func(other share) bool { return other.caller == name })
}

// meet makes a caller known, and forgets those that have gone quiet.
func (s *shares) meet(name string, now time.Duration) {
	if *s = slices.DeleteFunc(*s, func(other share) bool { return other.clock < now-lately }); s.find(name) >= 0 {
		return
	}
	if len(*s) == caller.Most {
		slices.SortFunc(*s, compareShares)
		*s = slices.Delete(*s, 0, 1)
	}
	*s = append(*s, share{name, now})
}

// charge moves on the clock of a caller that has been met.
func (s shares) charge(name string, gap, now time.Duration) {
	own := &s[s.find(name)]
	own.clock = max(own.clock, now) + gap
}

func (s shares) of(name string, now time.Duration) share {
	if i := s.find(name); i >= 0 {
		return s[i]
	}
	return share{name, now}
}

// compareShares settles ties, for the caller that was served longest ago.
func compareShares(a, b share) int {
	return cmp.Or(cmp.Compare(a.clock, b.clock), cmp.Compare(a.caller, b.caller))
}

// ahead returns how many tickets of a queue, which is in order of arrival, go before t.
func (s shares) ahead(queue []*ticket, t *ticket, gap, now time.Duration) int {
	lines, place, passed := map[string]int{}, 0, false
	for _, other := range queue {
		if passed = passed || other == t || other.arrived.After(t.arrived); other.caller != t.caller {
			lines[other.caller]++
		} else if !passed {
			place++
		}
	}
	own, ahead := s.of(t.caller, now), place
	due := max(own.clock, now) + time.Duration(place)*gap
	for name, length := range lines {
		other := s.of(name, now)
		lead := due - max(other.clock, now)
		if compareShares(other, own) < 0 {
			lead++
		}
		ahead += min(length, int((max(lead, 0)+gap-1)/gap))
	}
	return ahead
}
