package refresh

import (
	"time"

	"harvest-proxy/internal/secret"
	"harvest-proxy/internal/store/fleet"
	"harvest-proxy/internal/store/grant"
)

// forceEvery is the least time between refreshes that a 401 forces.
const forceEvery = 30 * time.Second

// A Trigger is why a refresh is wanted.
type Trigger string

// The triggers.
const (
	Ahead        Trigger = "ahead"
	Expired      Trigger = "expired"
	Unauthorized Trigger = "unauthorized"
	Sweep        Trigger = "sweep"
	Manual       Trigger = "manual"
	// Recheck tests a mark, and Probe looks for the end of an incident.
	Recheck Trigger = "recheck"
	Probe   Trigger = "probe"
)

// A Demand is what is wanted of a grant.
type Demand struct {
	Trigger Trigger
	// Stale is an access token to be rid of even if it is not due. It may be empty.
	Stale secret.Value
	// OneOfMany means that an operator wants many grants refreshed, so the breaker is to be as careful as with the sweep.
	OneOfMany bool
}

func (d Demand) kind() fleet.Kind {
	switch d.Trigger {
	case Expired, Unauthorized:
		return fleet.Awaited
	case Manual:
		if !d.OneOfMany {
			return fleet.Manual
		}
	case Probe:
		return fleet.Probe
	}
	return fleet.Idle
}

// metBy reports whether r needs nothing more.
func (d Demand) metBy(r *grant.Record, now time.Time, ahead time.Duration) bool {
	switch {
	case d.Trigger == Recheck:
		return !r.Marked()
	case d.Trigger == Probe:
		return !r.InDoubt
	case !r.Usable(now) || r.Access == d.Stale:
		return false
	}
	// Those who wait take any token that works; the others came to refresh it.
	return d.Trigger == Expired || !r.Due(now, ahead)
}

// allows reports whether d, which r does not meet, justifies sending r's refresh token now.
func (d Demand) allows(r *grant.Record, now time.Time, ahead time.Duration) bool {
	switch {
	case d.Trigger == Recheck, d.Trigger == Probe:
		return true
	case d.Trigger == Manual && r.Access == d.Stale:
		// An operator may know that a mark or a cool-down no longer holds.
		return true
	case r.Marked():
		return false
	case r.Due(now, ahead):
		return true
	default:
		return r.Access == d.Stale && r.Failures == 0 && !grant.Within(forceEvery, r.ForcedAt, now)
	}
}
