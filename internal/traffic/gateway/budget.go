package gateway

import (
	"context"
	"errors"
	"net/netip"
	"sync"
	"time"

	"golang.org/x/sync/semaphore"
)

// Each source may have reviewsAtOnce first reviews under way. After failureBurst of them have not ended in acceptance,
// it gets one more in each failureInterval.
const (
	reviewsAtOnce   = 4
	failureBurst    = 10
	failureInterval = time.Second
)

var errOverBudget = errors.New("too many reviews from this address have failed")

// A source is what shares a budget. Its bad tokens delay no other source's, and never a token that has been accepted.
type source struct {
	address netip.Addr
	// rule names the first rule for the ServiceAccount that the token claims, or is empty. It keeps workloads apart
	// where a mesh gives them all one address. The claim itself would give a forger any number of budgets.
	rule string
}

// A budget bounds the reviews that one source's bad tokens cause. A review that accepts its token costs nothing.
type budget struct {
	underWay *semaphore.Weighted

	mu sync.Mutex
	// paidOffAt is when the failures so far will have been made up for.
	paidOffAt time.Time
}

func newBudget() *budget { return &budget{underWay: semaphore.NewWeighted(reviewsAtOnce)} }

// spendOn calls review in its turn, unless the budget is used up.
func (b *budget) spendOn(ctx context.Context, review func() error) error {
	err := b.underWay.Acquire(ctx, 1)
	if err != nil {
		return err
	}
	defer b.underWay.Release(1)
	if b.usedUp() {
		return errOverBudget
	}
	err = review()
	if err != nil {
		b.countFailure()
	}
	return err
}

func (b *budget) usedUp() bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	return time.Until(b.paidOffAt) > (failureBurst-1)*failureInterval
}

func (b *budget) countFailure() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if now := time.Now(); b.paidOffAt.Before(now) {
		b.paidOffAt = now
	}
	b.paidOffAt = b.paidOffAt.Add(failureInterval)
}
