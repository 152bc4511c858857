package upkeep

import (
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

const (
	// An event is tried again after as long as it has waited so far, within these bounds.
	minRetryDelay = time.Second
	maxRetryDelay = time.Hour
	// maxEventAge is the age at which an event that cannot be delivered is given up.
	maxEventAge = 3 * 24 * time.Hour
	// deliveryTimeout ends a delivery while its lease still keeps other pods away.
	deliveryTimeout = lease.TTL * 2 / 3
)

// An Announcer delivers an event for each grant that comes to need reauthorization.
// The events wait in Redis, so that one pod takes each, and none is lost with a pod.
type Announcer struct {
	Deps
	// Deliver makes one try. The id is the same on every try, from whichever pod.
	Deliver func(ctx context.Context, id, user string, r *grant.Record) error
	// Interval is how often it looks for the events of other processes. Those of this one wake it at once.
	Interval time.Duration
}

// Run delivers events until ctx ends.
func (a *Announcer) Run(ctx context.Context) {
	for ctx.Err() == nil {
		users, err := a.claim(ctx, records.Events, a.Records.Now(), maxWorkers)
		if err != nil {
			a.Log.Debug("events not claimed", "error", err)
		}
		var batch sched.WaitGroup
		for _, user := range users {
			batch.Go(a.Sched, func() {
				// After an error, the event falls due again when the claim runs out.
				err := a.announce(ctx, user)
				if err != nil && ctx.Err() == nil {
					a.Log.Warn("event put off", "user", user, "error", err)
				}
			})
		}
		batch.Wait(context.WithoutCancel(ctx), a.Sched)
		// After a full batch, more events may be waiting.
		if len(users) < maxWorkers {
			a.Sched.Wait(ctx, a.Records.EventDue, a.Interval)
		}
	}
}

// announce delivers the event of a user who has been claimed, if their record still calls for one.
func (a *Announcer) announce(ctx context.Context, user string) error {
	// The claim alone does not keep other pods away, because the index entry of an older state can overwrite it.
	eventLease := lease.New(a.Leases, a.Sched, lease.Job{User: user, Event: true}, lease.TTL)
	status, err := eventLease.Acquire(ctx)
	if err != nil {
		return err
	}
	if status == lease.Refused {
		return a.retryAfter(ctx, user, minRetryDelay)
	}
	defer eventLease.Release(context.WithoutCancel(ctx))

	// A grant with no refresh token is queued for its expiry, which nothing else may have noticed yet.
	r, _, err := a.Records.Update(ctx, user, func(stored *records.Stored) bool {
		return stored.RequireReauthIfLapsed(a.Records.Now())
	})
	if err != nil && !problem.Is(err, problem.NotConnected) {
		return err
	}
	if r == nil || !r.EventDue(a.Records.Now()) {
		a.Records.Reindex(ctx, user)
		return nil
	}
	return a.deliver(ctx, user, r)
}

// deliver makes one try, and then either schedules the next or records that the event is done with.
func (a *Announcer) deliver(ctx context.Context, user string, r *grant.Record) error {
	id := eventID(user, r)
	deliveryCtx, cancel := a.Sched.WithTimeout(ctx, deliveryTimeout)
	defer cancel()
	err := a.Deliver(deliveryCtx, id, user, r)
	age := a.Records.Now().Sub(r.NeedsReauthAt)
	switch {
	case err == nil:
		a.Log.Info("event delivered", "user", user, "id", id)
	case age < maxEventAge:
		a.Log.Warn("event not delivered; will try again", "user", user, "id", id, "error", err)
		return a.retryAfter(ctx, user, min(max(age, minRetryDelay), maxRetryDelay))
	default:
		a.Log.Error("event given up", "user", user, "id", id, "error", err)
	}

	// This is stored even during a shutdown, or another pod would deliver the event again.
	_, _, err = a.Records.Update(context.WithoutCancel(ctx), user, func(stored *records.Stored) bool {
		sameEvent := stored.NeedsReauthAt.Equal(r.NeedsReauthAt)
		if sameEvent {
			stored.EventDone = true
		}
		return sameEvent
	})
	return err
}

// eventID depends only on the record, so that every pod gives an event the same id.
func eventID(user string, r *grant.Record) string {
	sum := sha256.Sum256(fmt.Appendln(nil, user, r.ID, r.NeedsReauthAt.UnixNano()))
	return fmt.Sprintf("msg_%x", sum[:16])
}

// retryAfter makes user's event due again after delay.
func (a *Announcer) retryAfter(ctx context.Context, user string, delay time.Duration) error {
	err := a.Index.Move(ctx, records.Events, user, a.Records.Now().Add(delay))
	// Run looks every Interval in any case, so only a shorter delay needs to wake it.
	if delay < a.Interval {
		a.Sched.Go(func() {
			sched.Sleep(ctx, a.Sched, delay)
			a.Records.EventDue.Raise()
		})
	}
	return err
}
