package refresh

import (
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sharedstate"
)

// minForcedInterval is the least time between two refreshes of one grant that
// 401s force. Harvest also gives 401 for a wrong account id, perhaps at every request.
const minForcedInterval = 30 * time.Second

// A Trigger is the reason why a refresh is wanted. It is also a metric's label.
type Trigger string

const (
	// Ahead means that a request has found the grant due, and the access token still works.
	Ahead Trigger = "ahead"
	// Expired means that a request has found the access token expired.
	Expired Trigger = "expired"
	// Unauthorized means that Harvest has responded to a request with 401.
	Unauthorized Trigger = "unauthorized"
	// Sweep means that the sweep has found the grant due.
	Sweep Trigger = "sweep"
	// Manual means that an operator has asked for the refresh.
	Manual Trigger = "manual"
	// Recheck tries a grant that needs reauthorization, in case Harvest refused it by mistake.
	Recheck Trigger = "recheck"
	// Probe tests whether the token endpoint has recovered, with a grant whose last call had an unknown outcome.
	Probe Trigger = "probe"
)

// A Goal is what a caller wants of a grant. Another pod's refresh can meet it as well as this pod's.
type Goal struct {
	Trigger Trigger
	// Stale is an access token to replace even if it is not due. It may be empty.
	Stale secret.Value
	// Bulk means that an operator is refreshing many grants. The breaker then treats each call like one of the sweep's.
	Bulk bool
}

// callKind returns how the breaker is to treat a token call for this goal.
func (g Goal) callKind() sharedstate.Kind {
	switch {
	case g.Trigger == Expired, g.Trigger == Unauthorized:
		return sharedstate.Awaited
	case g.Trigger == Manual && !g.Bulk:
		return sharedstate.Manual
	case g.Trigger == Probe:
		return sharedstate.Probe
	default:
		return sharedstate.Background
	}
}

// awaited reports whether a request or an operator waits for the goal to be met.
func (g Goal) awaited() bool {
	return g.callKind() == sharedstate.Awaited || g.callKind() == sharedstate.Manual
}

// metBy reports whether record already meets the goal. A grant is due this far ahead of its expiry.
func (g Goal) metBy(record *grant.Record, now time.Time, ahead time.Duration) bool {
	switch {
	case g.Trigger == Recheck:
		return !record.NeedsReauth()
	case g.Trigger == Probe:
		return !record.OutcomeUnknown
	case !record.Usable(now), record.Access == g.Stale:
		return false
	case g.Trigger == Expired:
		// A request that is waiting takes any token that works, even one that is due.
		return true
	default:
		return !record.Due(now, ahead)
	}
}

// allowsSending reports whether the goal, which record does not meet, justifies sending record's refresh token now.
func (g Goal) allowsSending(record *grant.Record, now time.Time, ahead time.Duration) bool {
	switch {
	case g.Trigger == Recheck, g.Trigger == Probe:
		return true
	case g.Trigger == Manual && record.Access == g.Stale:
		// An operator may know that the cause of a refusal or a cool-down has passed.
		return true
	case record.NeedsReauth():
		return false
	case record.Due(now, ahead):
		return true
	default:
		// A 401 forces an early refresh, but neither during a cool-down nor often.
		forcedRecently := grant.Within(minForcedInterval, record.ForcedAt, now)
		return record.Access == g.Stale && record.Failures == 0 && !forcedRecently
	}
}
