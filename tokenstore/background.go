package tokenstore

import (
	"context"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/upkeep"
)

const (
	// defaultInterval is also the default of PROXY_SWEEP_INTERVAL.
	defaultInterval = 30 * time.Second
	// minInterval keeps a number that lacks its unit, and so means nanoseconds, from making a job spin.
	minInterval = 10 * time.Millisecond
	// maxInterval keeps the multiples of an interval within what a Duration can hold.
	maxInterval = 365 * 24 * time.Hour
)

// effectiveInterval returns the interval at which a background job runs when its caller asks for the given one.
func effectiveInterval(interval time.Duration) time.Duration {
	if interval <= 0 {
		return defaultInterval
	}
	return min(max(interval, minInterval), maxInterval)
}

// Sweep refreshes due grants that no request has asked for, about every interval,
// until ctx ends. The processes that run it share the work, and one of them also
// repairs the index by which due grants are found.
//
// An interval of zero or less means 30 seconds. Any other is kept between 10 milliseconds and a year.
func (s *Store) Sweep(ctx context.Context, interval time.Duration) {
	s.parts.RunUpkeep(ctx, effectiveInterval(interval))
}

// An Event says that a grant has come to need reauthorization.
type Event struct {
	// ID is the same on every try, from whichever process.
	ID string
	// At is when the grant was found to need reauthorization.
	At    time.Time
	Grant Status
}

// Announce calls deliver for each grant that comes to need reauthorization, until ctx ends.
// The events wait in Redis, so that one process takes each, and none is lost with a process.
// Announce notices the events of this Store at once, and looks for those of others every interval.
// As with [Store.Sweep], zero or less means 30 seconds, and the same bounds apply.
//
// deliver may be called concurrently, and has 10 seconds. If it returns an error,
// it is called again with the same event, at growing intervals, for up to three days.
func (s *Store) Announce(ctx context.Context, interval time.Duration, deliver func(context.Context, Event) error) {
	announcer := upkeep.Announcer{
		Deps:     s.parts.Deps,
		Interval: effectiveInterval(interval),
		Deliver: func(ctx context.Context, id, user string, r *grant.Record) error {
			return deliver(ctx, Event{ID: id, At: r.NeedsReauthAt, Grant: s.statusOf(user, r)})
		},
	}
	announcer.Run(ctx)
}
