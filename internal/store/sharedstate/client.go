package sharedstate

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

const (
	// PollInterval is the longest that a pod goes without reading the shared state.
	PollInterval = 2 * time.Second
	// maxConflicts limits the tries of one update. It can be generous, since each conflict means that another pod succeeded.
	maxConflicts = 64
)

var errContended = records.ErrUnavailable.Because(errors.New("the shared state keeps changing"))

// A DB is the part of Redis that holds the shared state.
type DB interface {
	// ReadSharedState returns the stored value, or "" if there is none, and the time on Redis's clock.
	ReadSharedState(ctx context.Context) (value string, at time.Time, err error)
	// SwapSharedState stores next if the value is still old. It also succeeds if the value is already next.
	SwapSharedState(ctx context.Context, old, next string) (swapped bool, err error)
}

// Read returns the shared state, and the time on Redis's clock. It changes nothing in Redis.
func Read(ctx context.Context, db DB) (State, time.Time, error) {
	value, now, err := db.ReadSharedState(ctx)
	state := decode(value)
	state.advance(now)
	return state, now, err
}

// decode returns the zero State for a value that is missing or damaged, so that both count as lost.
func decode(value string) State {
	var state State
	if err := json.Unmarshal([]byte(value), &state); err != nil {
		return State{}
	}
	return state
}

// A Client reads and changes the shared state for one pod. It remembers the latest version that it has seen.
type Client struct {
	DB    DB
	Clock *sched.Clock
	// BreakerOpen is set to 1 while refreshing is stopped.
	BreakerOpen prometheus.Gauge
	Log         *slog.Logger

	mu     sync.Mutex
	latest snapshot
	// stopped is what BreakerOpen and the log last said.
	stopped bool
}

// A snapshot is the shared state as a pod saw it.
type snapshot struct {
	state State
	// value is what Redis held.
	value string
	// readAt is the uptime at which the read began.
	readAt time.Duration
}

func (c *Client) latestSnapshot() snapshot {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.latest
}

// Recent returns the state that the pod read within the last PollInterval, or
// else the zero State. It does not call Redis. The caller must not change the result.
func (c *Client) Recent() State {
	latest := c.latestSnapshot()
	if c.Clock.Sched.Uptime()-latest.readAt >= PollInterval {
		return State{}
	}
	return latest.state
}

// Update reads the shared state and calls change, which edits it and reports
// whether to store the edit. The write is a compare-and-set, and change is called
// again after each conflict. Update also notices when Redis has lost writes.
func (c *Client) Update(ctx context.Context, change func(state *State, now time.Time) bool) error {
	for range maxConflicts {
		conflict, err := c.tryUpdate(ctx, change)
		if !conflict {
			return err
		}
	}
	return errContended
}

func (c *Client) tryUpdate(ctx context.Context, change func(state *State, now time.Time) bool) (conflict bool, err error) {
	// This is taken before the read, so that a concurrent update by this pod cannot look like a lost write.
	known := c.latestSnapshot()
	began := c.Clock.Sched.Uptime()
	value, now, err := c.DB.ReadSharedState(ctx)
	if err != nil {
		return false, err
	}
	c.Clock.Set(now, began)

	state := known.state.clone()
	if value != known.value {
		state = decode(value)
	}
	lostWrites := state.Version < known.state.Version
	if lostWrites {
		// The pod's own copy is the later one, so it is put back. BlockedUntil is cleared so that NoteLostWrites
		// takes this for a new loss, and has all pods check again.
		state = known.state.clone()
		state.BlockedUntil = time.Time{}
	}
	misdated := grant.InFuture(state.At, now)
	state.advance(now)
	if lostWrites {
		state.NoteLostWrites(now)
	}

	edited := state.clone()
	changed := change(&edited, now)
	if changed || lostWrites || misdated {
		edited.Version = state.Version + 1
		edited.At = now
		encoded, err := json.Marshal(edited)
		if err != nil {
			return false, err
		}
		swapped, err := c.DB.SwapSharedState(ctx, value, string(encoded))
		if err != nil {
			return false, err
		}
		if !swapped {
			return true, nil
		}
		state = edited
		value = string(encoded)
	}

	if lostWrites {
		c.Log.Warn("Redis has lost writes; refreshing waits while pods write back the grants that they hold")
	}
	c.remember(snapshot{state: state, value: value, readAt: began}, now)
	return false, nil
}

// remember keeps seen, unless a concurrent update has seen a later version. It
// reports in the gauge and the log when refreshing has stopped or resumed.
func (c *Client) remember(seen snapshot, now time.Time) {
	reason, _ := seen.state.Breaker.Stopped(Background, now)
	stopped := reason != ""

	c.mu.Lock()
	if seen.state.Version < c.latest.state.Version {
		c.mu.Unlock()
		return
	}
	justStopped := stopped && !c.stopped
	justResumed := !stopped && c.stopped
	c.latest = seen
	c.stopped = stopped
	if justStopped {
		c.BreakerOpen.Set(1)
	} else if justResumed {
		c.BreakerOpen.Set(0)
	}
	c.mu.Unlock()

	// A write to the log can block, so it is made without the lock.
	if justStopped {
		c.Log.Warn("refreshing is stopped on every pod", "reason", reason, "grants_in_doubt", seen.state.Breaker.UnknownOutcomes)
	} else if justResumed {
		c.Log.Info("refreshing has resumed")
	}
}
