package upkeep

import (
	"context"
	"sync"
	"time"

	"harvest-proxy/internal/store/sched"
	"harvest-proxy/internal/store/sharedstate"
)

// maxStall is how long a pod that writes nothing back still counts as repairing. Without
// a limit, one record that cannot be written would stop refreshing for everyone.
const maxStall = 30 * time.Second

// A repairBlock keeps token calls blocked on every pod while this one writes back what Redis has lost. It extends
// the block a few seconds at a time, so the block soon ends if this pod dies. Its zero value is ready for use.
type repairBlock struct {
	mu sync.Mutex
	// ended is nil unless a repair is under way, and is closed when that ends.
	ended chan struct{}
	// stallsAt is the uptime at which the repair ends if it makes no more progress.
	stallsAt time.Duration
}

// begin notes that a repair has begun, or has made progress.
func (b *repairBlock) begin(ctx context.Context, s sched.Scheduler, shared *sharedstate.Client) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.stallsAt = s.Uptime() + maxStall
	if b.ended != nil {
		return
	}
	ended := make(chan struct{})
	b.ended = ended
	s.Go(func() {
		for !s.Wait(ctx, ended, sharedstate.ExtendBlockInterval) {
			if ctx.Err() != nil || b.stalled(s.Uptime()) {
				b.end()
				return
			}
			// If this fails, the next try makes up for it.
			_ = shared.Update(ctx, (*sharedstate.State).ExtendBlock)
		}
	})
}

// end stops extending the block.
func (b *repairBlock) end() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ended != nil {
		close(b.ended)
		b.ended = nil
	}
}

func (b *repairBlock) active() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.ended != nil
}

func (b *repairBlock) stalled(uptime time.Duration) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return uptime >= b.stallsAt
}
