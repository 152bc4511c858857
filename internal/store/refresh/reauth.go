package refresh

import (
	"sync/atomic"
	"time"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sharedstate"
)

// accessCheckTimeout limits a check of an access token. It is shorter than a request's wait for the result.
const accessCheckTimeout = WaitTimeout / 2

// reauthTracker decides whether a grant without a refresh token needs
// reauthorization. It also does what must follow when any grant enters or leaves that state.
type reauthTracker struct {
	*Config
	// hastenedAt is when this pod last made all rechecks due, in Unix nanoseconds.
	hastenedAt atomic.Int64
}

// checkUnrefreshable takes the place of a refresh for a grant that has no
// refresh token. All that it can do is find out whether the grant needs
// reauthorization. It returns the record as it stands afterwards.
func (rt *reauthTracker) checkUnrefreshable(user string, record *grant.Record, goal Goal) *grant.Record {
	now := rt.Records.Now()
	switch {
	case record.Lapsed(now):
		updated, _ := rt.update(user, record, func(current *grant.Record) bool {
			return current.RequireReauthIfLapsed(now)
		})
		return updated
	case rt.CheckAccessToken == nil:
		return record
	case goal.Trigger == Recheck:
		return rt.askHarvest(user, record)
	case goal.Trigger == Unauthorized && record.Access == goal.Stale && !record.NeedsReauth():
		// A wrong account id gives a 401 too, perhaps at every request. So only the pod that advances ForcedAt asks.
		updated, advanced := rt.update(user, record, func(current *grant.Record) bool {
			if grant.Within(minForcedInterval, current.ForcedAt, now) {
				return false
			}
			current.ForcedAt = now
			return true
		})
		if !advanced {
			return updated
		}
		return rt.askHarvest(user, updated)
	default:
		return record
	}
}

// askHarvest tries the access token at the identity endpoint, where a 401 can
// only be the token's fault, and stores the result.
func (rt *reauthTracker) askHarvest(user string, record *grant.Record) *grant.Record {
	ctx, cancel := rt.Sched.WithTimeout(rt.UntilClosing, accessCheckTimeout)
	defer cancel()
	accepted, err := rt.CheckAccessToken(ctx, record.Access)
	if err != nil {
		rt.Log.Warn("token not checked", "user", user, "error", err)
	}
	rejected := err == nil && !accepted
	inBurst := false
	if rejected && !record.NeedsReauth() {
		inBurst = rt.noteRejection(user)
	}

	updated, changed := rt.update(user, record, func(current *grant.Record) bool {
		now := rt.Records.Now()
		switch {
		case rejected:
			current.Reject("Harvest rejects the access token, and there is no refresh token", inBurst, now)
		case !current.NeedsReauth():
			return false
		case accepted:
			current.ClearNeedsReauth()
		default:
			// The recheck has failed. Storing its time schedules the next one.
			current.CheckedAt = now
		}
		return true
	})
	if rejected {
		rt.Log.Warn("Harvest refused the access token", "user", user)
	} else if changed && accepted {
		rt.onRecovered(record)
	}
	return updated
}

// update applies change to the stored record, if that still has record's tokens.
// It returns the stored record, or record itself if there is an error.
func (rt *reauthTracker) update(user string, record *grant.Record, change func(*grant.Record) bool) (*grant.Record, bool) {
	began := rt.Sched.Uptime()
	updated, changed, err := rt.Records.Update(rt.UntilClosing, user, func(current *records.Stored) bool {
		if !current.SameTokens(record.Tokens) {
			return false
		}
		return change(&current.Record)
	})
	if err != nil {
		return record, false
	}
	rt.Cache.Observe(user, updated, began)
	return updated, changed
}

// noteRejection tells all pods that Harvest has newly rejected user's grant, and
// reports whether it has just rejected others too. Such a burst may be Harvest's mistake.
func (rt *reauthTracker) noteRejection(user string) (inBurst bool) {
	// If the shared state cannot be read, the rejection counts as a single one.
	_ = rt.Shared.Update(rt.UntilClosed, func(state *sharedstate.State, now time.Time) bool {
		inBurst = state.NoteRejection(user, now)
		return true
	})
	return inBurst
}

// onRecovered runs when a grant that needed reauthorization has worked after all.
// Harvest may have rejected others by mistake too, so it makes their rechecks due
// at once. before is the record from before the recovery.
func (rt *reauthTracker) onRecovered(before *grant.Record) {
	// A grant that has not been rejected since the rechecks were last hastened is no
	// news. Acting on each of those would retry the grants that are dead over and over.
	last := time.Unix(0, rt.hastenedAt.Load())
	if before.NeedsReauthAt.Before(last) && before.CheckedAt.Before(last) {
		return
	}
	rt.hastenedAt.Store(rt.Records.Now().UnixNano())
	if err := rt.DB.HastenRechecks(rt.UntilClosed); err != nil {
		rt.Log.Debug("rechecks not brought forward", "error", err)
	}
}
