package refresh

import (
	"sync/atomic"

	"harvest-proxy/internal/store/grant"
)

// A flight is this process's one refresh of a user's grant. It belongs to no
// caller, since its token call may hold the only copy of the next refresh token.
type flight struct {
	user   string
	demand Demand

	// ready is closed once the three fields below it are set.
	ready  chan struct{}
	record *grant.Record
	err    error
	// unsaved means that Redis did not take record. The flight goes on until it does.
	unsaved bool

	// sent means that the refresh token was sent, and the outcome is not in Redis.
	sent atomic.Bool
	// watching means that the flight has had to give another pod time to save.
	watching atomic.Bool
}

// serveUnsaved lets those who wait use new tokens that could not be saved yet.
func (f *flight) serveUnsaved(r *grant.Record) {
	f.record, f.unsaved = r, true
	close(f.ready)
}

// land tells those who still wait how the flight has ended.
func (f *flight) land(r *grant.Record, err error) {
	if !f.unsaved {
		f.record, f.err = r, err
		close(f.ready)
	}
}
