package sched

import (
	"sync/atomic"
	"time"
)

// tolerance is the difference between two clocks that is not worth correcting.
const tolerance = time.Second

// A Clock tells the time that all pods go by, which is Redis's. A pod whose own
// clock is wrong then neither misjudges the others' records nor misdates its own.
type Clock struct {
	Sched  Scheduler
	offset atomic.Int64
}

// Now returns the time.
func (c *Clock) Now() time.Time { return c.Sched.Now().Add(c.Offset()) }

// Offset is what the Clock adds to the machine's time.
func (c *Clock) Offset() time.Duration { return time.Duration(c.offset.Load()) }

// Set takes the time that Redis has given in answer to a call made at the uptime asked.
func (c *Clock) Set(redisTime time.Time, asked time.Duration) {
	// Redis read its clock at some point in the round trip.
	least := redisTime.Sub(c.Sched.Now())
	most := least + c.Sched.Uptime() - asked
	if offset := c.Offset(); offset < least-tolerance || offset > most+tolerance {
		c.offset.Store(int64(min(max(0, least), most)))
	}
}
