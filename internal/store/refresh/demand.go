package refresh

import (
	"time"

	"harvest-proxy/internal/secret"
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
)

// A Demand is what is wanted of a grant.
type Demand struct {
	Trigger Trigger
	// Stale is an access token to be rid of even if it is not due. It may be empty.
	Stale secret.Value
}

// metBy reports whether r needs nothing more.
func (d Demand) metBy(r *grant.Record, now time.Time, ahead time.Duration) bool {
	if !r.Usable(now) || r.Access == d.Stale {
		return false
	}
	// Those who wait take any token that works; the others came to refresh it.
	return d.Trigger == Expired || !r.Due(now, ahead)
}

// allows reports whether d justifies sending r's refresh token now.
func (d Demand) allows(r *grant.Record, now time.Time, ahead time.Duration) bool {
	switch {
	case r.Refresh.Empty():
		return false
	case d.Trigger == Manual && r.Access == d.Stale:
		// An operator may know that a mark or a cool-down no longer holds.
		return true
	case r.Marked():
		return false
	case r.Due(now, ahead):
		return true
	default:
		return r.Access == d.Stale && r.Failures == 0 && now.Sub(r.ForcedAt) >= forceEvery
	}
}
