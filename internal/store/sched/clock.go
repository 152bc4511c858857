package sched

import (
	"sync/atomic"
	"time"
)

// tolerance is the largest difference between two clocks that is not worth correcting.
const tolerance = time.Second

// A Clock tells the time that all pods go by, which is Redis's. A pod whose own
// clock is wrong then neither misjudges the others' records nor misdates its own.
type Clock struct {
	Sched  Scheduler
	offset atomic.Int64
}

// Now returns the time on Redis's clock, as far as the pod knows it.
func (c *Clock) Now() time.Time { return c.Sched.Now().Add(c.Offset()) }

// Offset returns what the Clock adds to the machine's time.
func (c *Clock) Offset() time.Duration { return time.Duration(c.offset.Load()) }

// Set corrects the Clock by the time that Redis has just returned. began is the uptime at which that call began.
func (c *Clock) Set(redisTime time.Time, began time.Duration) {
	// Redis read its clock at some point in the round trip, so the true offset lies in a range.
	minOffset := redisTime.Sub(c.Sched.Now())
	roundTrip := c.Sched.Uptime() - began
	maxOffset := minOffset + roundTrip

	offset := c.Offset()
	if offset < minOffset-tolerance || offset > maxOffset+tolerance {
		nearestToZero := min(max(0, minOffset), maxOffset)
		c.offset.Store(int64(nearestToZero))
	}
}
