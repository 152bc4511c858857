package upkeep

import (
	"context"
	"crypto/sha256"
	"fmt"
	"time"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

const (
	// An event is tried again after as long as it has waited so far, within these bounds.
	soonestRetry, latestRetry = time.Second, time.Hour
	// eventLife is when an event that nobody has taken is given up.
	eventLife = 3 * 24 * time.Hour
)

// An Announcer tells of each grant that comes to need reauthorization. The
// events wait in Redis, so that one pod takes each, and none is lost with a pod.
type Announcer struct {
	Tools
	// Deliver makes one try. The id is the same on every try, from whichever pod.
	Deliver func(ctx context.Context, id, user string, marked *grant.Record) error
	// Interval is how often other processes' events are looked for.
	Interval time.Duration
}

// Run delivers events until ctx ends.
func (a *Announcer) Run(ctx context.Context) {
	for ctx.Err() == nil {
		users, err := a.claim(ctx, records.Events, a.Records.Now(), workers)
		if err != nil {
			a.Log.Debug("events not claimed", "error", err)
		}
		var batch sched.Group
		for _, user := range users {
			batch.Go(a.Sched, func() {
				// The event falls due again when the claim runs out.
				if err := a.announce(ctx, user); err != nil && ctx.Err() == nil {
					a.Log.Warn("event put off", "user", user, "error", err)
				}
			})
		}
		if batch.Wait(context.WithoutCancel(ctx), a.Sched); len(users) < workers {
			a.Sched.Wait(ctx, a.Records.EventDue, a.Interval)
		}
	}
}

func (a *Announcer) announce(ctx context.Context, user string) error {
	// The claim is not enough, because the entry of an older state can land on it and undo it.
	job := lease.New(a.Leases, a.Sched, lease.Job{User: user, Event: true}, lease.Life)
	if status, err := job.Take(ctx); err != nil {
		return err
	} else if status == lease.Refused {
		return a.retry(ctx, user, soonestRetry)
	}
	defer job.Release(context.WithoutCancel(ctx))

	r, _, err := a.Records.Update(ctx, user, func(cur *records.Stored) bool { return cur.MarkIfLapsed(a.Records.Now()) })
	if err != nil && !problem.Is(err, problem.NotConnected) {
		return err
	}
	if r == nil || !r.EventDue(a.Records.Now()) {
		a.Records.Refile(ctx, user)
		return nil
	}

	sum := sha256.Sum256(fmt.Appendln(nil, user, r.ID, r.MarkedAt.UnixNano()))
	id := fmt.Sprintf("msg_%x", sum[:16])
	// A delivery must end while the lease still keeps other pods off.
	delivering, cancel := a.Sched.WithTimeout(ctx, lease.Life*2/3)
	defer cancel()
	if err := a.Deliver(delivering, id, user, r); err == nil {
		a.Log.Info("event delivered", "user", user, "id", id)
	} else if age := a.Records.Now().Sub(r.MarkedAt); age < eventLife {
		a.Log.Warn("event not delivered; will try again", "user", user, "id", id, "error", err)
		return a.retry(ctx, user, min(max(age, soonestRetry), latestRetry))
	} else {
		a.Log.Error("event given up", "user", user, "id", id, "error", err)
	}
	_, _, err = a.Records.Update(context.WithoutCancel(ctx), user, func(cur *records.Stored) bool {
		cur.Announced = true
		return cur.MarkedAt.Equal(r.MarkedAt)
	})
	return err
}

func (a *Announcer) retry(ctx context.Context, user string, after time.Duration) error {
	err := a.Index.Move(ctx, records.Events, user, a.Records.Now().Add(after))
	// A longer wait ends at one of the regular looks.
	if after < a.Interval {
		a.Sched.Go(func() {
			sched.Sleep(ctx, a.Sched, after)
			a.Records.EventDue.Raise()
		})
	}
	return err
}
