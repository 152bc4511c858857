package pacing

import (
	"errors"
	"strconv"
	"strings"
	"time"
)

// A Limit allows Count requests in any stretch of Period. The zero Limit is off.
type Limit struct {
	Count  int
	Period time.Duration
}

// UnmarshalText reads "100/15s" or "off".
func (l *Limit) UnmarshalText(text []byte) error {
	if *l = (Limit{}); strings.EqualFold(string(text), "off") {
		return nil
	}
	count, period, _ := strings.Cut(string(text), "/")
	n, countErr := strconv.ParseInt(count, 10, 32)
	d, periodErr := time.ParseDuration(period)
	if countErr != nil || periodErr != nil || n < 1 || d < time.Millisecond || d > 24*time.Hour {
		return errors.New("not a limit")
	}
	*l = Limit{int(n), d}
	return nil
}

// Allows returns how many requests l allows in span, or zero if it is off.
func (l Limit) Allows(span time.Duration) float64 {
	return float64(l.Count) * float64(span) / float64(max(l.Period, 1))
}

// hold is how long a slot stays taken. Harvest counts a request when it arrives,
// and one may be longer on its way than the one that takes its slot next.
func (l Limit) hold() time.Duration { return l.Period + l.Period*3/100 }

// evenGap is the time between slots that are spread evenly.
func (l Limit) evenGap() time.Duration {
	return max(time.Microsecond, l.hold()/time.Duration(l.Count))
}

// burst is how many slots may go at once while a window has several callers.
func (l Limit) burst() int { return (l.Count + 2) / 3 }

// longestGap is the time between the slots that a burst has left.
func (l Limit) longestGap() time.Duration { return l.hold()/time.Duration(l.Count-l.burst()+1) + 1 }
