package ratelimit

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

// UnmarshalText reads a limit such as "100/15s", or "off".
func (l *Limit) UnmarshalText(text []byte) error {
	*l = Limit{}
	if strings.EqualFold(string(text), "off") {
		return nil
	}
	countText, periodText, _ := strings.Cut(string(text), "/")
	count, countErr := strconv.ParseInt(countText, 10, 32)
	period, periodErr := time.ParseDuration(periodText)
	validCount := countErr == nil && count >= 1
	validPeriod := periodErr == nil && period >= time.Millisecond && period <= 24*time.Hour
	if !validCount || !validPeriod {
		return errors.New("not a limit")
	}
	*l = Limit{Count: int(count), Period: period}
	return nil
}

// Allows returns how many requests l allows in span, or zero if l is off.
func (l Limit) Allows(span time.Duration) float64 {
	return float64(l.Count) * float64(span) / float64(max(l.Period, 1))
}

// slotDuration is how long a slot stays taken: the period and a margin of 3%. Harvest counts a
// request when it arrives, and one request may take longer to arrive than the next in its slot.
func (l Limit) slotDuration() time.Duration { return l.Period + l.Period*3/100 }

// evenGap is the time between slots that are spread evenly.
func (l Limit) evenGap() time.Duration {
	return max(time.Microsecond, l.slotDuration()/time.Duration(l.Count))
}

// burst is how many slots may be taken at once while a window has several callers: a third, rounded up.
func (l Limit) burst() int { return (l.Count + 2) / 3 }

// maxGap is the time between the slots that a burst has left, when they are spread over the rest of the period.
func (l Limit) maxGap() time.Duration {
	gaps := l.Count - l.burst() + 1
	// The extra nanosecond rounds up.
	return l.slotDuration()/time.Duration(gaps) + 1
}
