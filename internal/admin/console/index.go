package console

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"harvest-proxy/tokenstore"
)

const (
	// A scan is slow if it takes longer than quickScanTime.
	quickScanTime = 300 * time.Millisecond
	// After a slow scan, the next waits scanPauseFactor times as long as that one took.
	scanPauseFactor = 10
	scanTimeout     = 10 * time.Minute
	// scanRetention is how long a finished scan is kept, so that a console that nobody uses costs no memory.
	scanRetention = 10 * time.Minute
)

// A lister is the part of admin.Grants that the index needs.
type lister interface {
	EachPage(ctx context.Context, state tokenstore.State, handle func(page []tokenstore.Status, last bool) error) error
}

// A grantIndex lets the pages sort, count and search the grants. Redis can do none of that, since states and
// logins are inside the encrypted records, so the index scans the grants and keeps a little of each in memory.
//
// While scans are quick, each page waits for a new one. Once they are slow, a page is given the last scan
// at once, and the next one runs in the background. Only a page starts a scan.
type grantIndex struct {
	grants lister

	mu sync.Mutex
	// last is the latest scan that has finished. It is nil if there is none, if that failed, or after scanRetention.
	last *scan
	// running is the scan under way, or nil.
	running *scan
}

// A scan is one walk through all the grants. The index's lock guards it until done is closed.
// After that it does not change.
type scan struct {
	entries []entry
	// updates has what people have changed while the scan ran, since it may have read those grants earlier.
	updates updates
	began   time.Time
	ended   time.Time
	err     error
	done    chan struct{}
}

// snapshot returns the best snapshot that can be had within timeout, which may be a partial one.
// It waits longer only while the scan has found nothing yet.
func (x *grantIndex) snapshot(ctx context.Context, timeout time.Duration) (snapshot, error) {
	s := x.scanToShow()
	for {
		select {
		case <-s.done:
			return snapshot{entries: s.entries, takenAt: s.began}, s.err
		case <-ctx.Done():
			return snapshot{}, ctx.Err()
		case <-time.After(timeout):
		}

		x.mu.Lock()
		entries := slices.Clone(s.entries)
		updated := maps.Clone(s.updates)
		x.mu.Unlock()
		if len(entries) > 0 {
			return snapshot{entries: updated.applyTo(entries), takenAt: s.began, partial: true}, nil
		}
		timeout = quickScanTime
	}
}

// scanToShow starts a scan if one is due, and returns the one that a page should show.
func (x *grantIndex) scanToShow() *scan {
	x.mu.Lock()
	defer x.mu.Unlock()
	var lastTook time.Duration
	if x.last != nil {
		lastTook = x.last.ended.Sub(x.last.began)
	}
	slow := lastTook > quickScanTime
	due := !slow || time.Since(x.last.ended) > scanPauseFactor*lastTook
	if due && x.running == nil {
		x.running = &scan{updates: updates{}, began: time.Now(), done: make(chan struct{})}
		go x.run(x.running)
	}
	if slow {
		return x.last
	}
	return x.running
}

// run makes the scan s. It belongs to no request, so it goes on after the page that started it.
func (x *grantIndex) run(s *scan) {
	ctx, cancel := context.WithTimeout(context.Background(), scanTimeout)
	defer cancel()
	err := x.grants.EachPage(ctx, anyState, func(page []tokenstore.Status, _ bool) error {
		x.mu.Lock()
		defer x.mu.Unlock()
		for _, status := range page {
			s.entries = append(s.entries, newEntry(status))
		}
		return nil
	})

	x.mu.Lock()
	defer x.mu.Unlock()
	s.entries = s.updates.applyTo(s.entries)
	s.ended = time.Now()
	s.err = err
	close(s.done)
	x.running = nil
	x.last = s
	if err != nil {
		x.last = nil
	}
	// The timer must not refer to s, or every scan would stay in memory for that long, and not only the last.
	began := s.began
	time.AfterFunc(scanRetention, func() { x.expire(began) })
}

// update brings one user up to date in both scans, so that a person sees what they have just done.
// status is nil for a grant that is gone.
func (x *grantIndex) update(user string, status *tokenstore.Status) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.running != nil {
		x.running.updates[user] = status
	}
	if x.last == nil {
		return
	}
	// Pages read a finished scan without the lock, so the change is made to a copy.
	copied := *x.last
	change := updates{user: status}
	copied.entries = change.applyTo(slices.Clone(copied.entries))
	x.last = &copied
}

// expire forgets the last scan, if it is still the one that began at that time.
func (x *grantIndex) expire(began time.Time) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.last != nil && x.last.began.Equal(began) {
		x.last = nil
	}
}
