package sharedstate

import (
	"context"
	"encoding/json"
	"errors"
	"log/slog"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"harvest-proxy/internal/base/batch"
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
	db          DB
	clock       *sched.Clock
	breakerOpen prometheus.Gauge
	log         *slog.Logger
	// updates joins this pod's concurrent updates into one, since they would only conflict with each other.
	updates batch.Batcher[*update, struct{}]

	mu     sync.Mutex
	latest snapshot
	// stopped is what BreakerOpen and the log last said.
	stopped bool
}

// NewClient returns a Client that sets breakerOpen to 1 while refreshing is stopped.
func NewClient(db DB, clock *sched.Clock, breakerOpen prometheus.Gauge, log *slog.Logger) *Client {
	c := &Client{db: db, clock: clock, breakerOpen: breakerOpen, log: log}
	c.updates.Send = c.updateAll
	c.updates.FailFast = true
	c.updates.Sched = clock.Sched
	return c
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
	if c.clock.Sched.Uptime()-latest.readAt >= PollInterval {
		return State{}
	}
	return latest.state
}

// A ChangeFunc edits the shared state, and reports whether to store the edit. It must not block.
type ChangeFunc func(state *State, now time.Time) (store bool)

// Update reads the shared state and calls change. The write is a compare-and-set, and change is called again
// after each conflict, but never once Update has returned. Update also notices when Redis has lost writes.
func (c *Client) Update(ctx context.Context, change ChangeFunc) error {
	u := &update{change: change}
	defer u.abandon()
	_, err := c.updates.Do(ctx, u)
	return records.WaitError(err)
}

// updateAll makes several updates in one compare-and-set.
func (c *Client) updateAll(ctx context.Context, updates []*update) ([]struct{}, error) {
	changeAll := func(state *State, now time.Time) (store bool) {
		for _, u := range updates {
			applied := u.apply(state, now)
			store = store || applied
		}
		return store
	}
	for range maxConflicts {
		conflict, err := c.tryUpdate(ctx, changeAll)
		if !conflict {
			return make([]struct{}, len(updates)), err
		}
	}
	return nil, errContended
}

func (c *Client) tryUpdate(ctx context.Context, change ChangeFunc) (conflict bool, err error) {
	known := c.latestSnapshot()
	began := c.clock.Sched.Uptime()
	value, now, err := c.db.ReadSharedState(ctx)
	if err != nil {
		return false, err
	}
	c.clock.Set(now, began)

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

	changed := change(&state, now)
	if changed || lostWrites || misdated {
		state.Version++
		state.At = now
		encoded, err := json.Marshal(state)
		if err != nil {
			return false, err
		}
		swapped, err := c.db.SwapSharedState(ctx, value, string(encoded))
		if err != nil {
			return false, err
		}
		if !swapped {
			return true, nil
		}
		value = string(encoded)
	}

	if lostWrites {
		c.log.Warn("Redis has lost writes; refreshing waits while pods write back the grants that they hold")
	}
	c.remember(snapshot{state: state, value: value, readAt: began}, now)
	return false, nil
}

// remember keeps seen, and reports in the gauge and the log when refreshing has stopped or resumed.
func (c *Client) remember(seen snapshot, now time.Time) {
	reason, _ := seen.state.Breaker.Stopped(Background, now)
	stopped := reason != ""

	c.mu.Lock()
	wasStopped := c.stopped
	c.latest = seen
	c.stopped = stopped
	c.mu.Unlock()

	switch {
	case stopped && !wasStopped:
		c.breakerOpen.Set(1)
		c.log.Warn("refreshing is stopped on every pod", "reason", reason, "grants_in_doubt", seen.state.Breaker.UnknownOutcomes)
	case wasStopped && !stopped:
		c.breakerOpen.Set(0)
		c.log.Info("refreshing has resumed")
	}
}

// An update is one call of Update, whose change another goroutine may run.
type update struct {
	mu sync.Mutex
	// change is nil once the caller has stopped waiting.
	change ChangeFunc
}

// apply edits state if the change wants its edit stored, and reports whether it does.
func (u *update) apply(state *State, now time.Time) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	if u.change == nil {
		return false
	}
	edited := state.clone()
	store := u.change(&edited, now)
	if store {
		*state = edited
	}
	return store
}

func (u *update) abandon() {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.change = nil
}
