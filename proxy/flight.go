package proxy

import (
	"slices"
	"sync"
	"time"
)

// flights are the calls that identical reads can still join.
type flights struct {
	// mu also guards each flight.
	mu   sync.Mutex
	open map[fingerprint]*flight
}

func newFlights() *flights { return &flights{open: map[fingerprint]*flight{}} }

// A flight is identical reads that are to share one call. One request of each caller
// asks for a slot, so that none waits in another caller's line. The first to get one is sent.
type flight struct {
	all *flights
	key fingerprint
	// riders counts the requests that have neither hung up nor finished.
	riders int
	// leads are asking for a slot, oldest first, and pilot is the one that has been sent.
	leads    []*lead
	pilot    *lead
	departed time.Time
	// reuse is the pilot's, and may be nil.
	reuse *reuseTerms
	// kept is the pilot's answer, once it has been read for others. The flight holds it for all its riders.
	kept *kept
}

// A lead is a request that asks for a slot on behalf of a flight.
type lead struct {
	*seat
	// older is a lead that was already waiting, or nil.
	older *lead
	// asked is the seat's request, with the seat as its context.
	asked request

	// done is closed once the rest is set.
	done     chan struct{}
	err      error
	progress progress
}

// board gives s a place in a flight, and returns the lead that it is to follow or, if leads is true, to be.
// late means that the call has been sent already. The seat's leave must follow.
func (all *flights) board(key fingerprint, s *seat, terms *reuseTerms) (l *lead, leads, late bool) {
	all.mu.Lock()
	defer all.mu.Unlock()
	f := all.open[key]
	// An answer that could be reused once it is here can as well be waited for.
	if f == nil || f.pilot != nil && !terms.allow(f.reuse.stamp, f.departed) {
		f = &flight{all: all, key: key}
		all.open[key] = f
	}
	s.flight = f
	if f.riders++; f.pilot != nil {
		return f.pilot, false, true
	}
	if i := slices.IndexFunc(f.leads, func(l *lead) bool { return l.request.caller == s.request.caller }); i >= 0 {
		return f.leads[i], false, false
	}
	if l = f.addLead(s); len(f.leads) > 1 {
		l.older = f.leads[0]
	}
	return l, true, false
}

func (f *flight) addLead(s *seat) *lead {
	l := &lead{seat: s, asked: *s.request, done: make(chan struct{}), err: errUnreachable}
	l.asked.ctx, f.leads = s, append(f.leads, l)
	return l
}

// takeOver makes a rider a lead. It returns the pilot instead if there is one.
func (f *flight) takeOver(s *seat) (l *lead, leads bool) {
	f.all.mu.Lock()
	defer f.all.mu.Unlock()
	if f.pilot != nil {
		return f.pilot, false
	}
	return f.addLead(s), true
}

// depart returns the request to send for l, which has a slot, or nil if another lead has been sent.
func (l *lead) depart(terms *reuseTerms) *request {
	f := l.flight
	f.all.mu.Lock()
	defer f.all.mu.Unlock()
	if f.pilot == nil {
		for _, other := range f.leads {
			if other != l {
				other.abandon()
			}
		}
		if f.pilot, f.departed, f.reuse = l, time.Now(), terms; terms == nil {
			// A read that comes later could get a stale answer.
			f.closeLocked()
		}
	}
	switch {
	case f.pilot != l:
		return nil
	case terms == nil && f.riders == 1 && !l.left.Load():
		// Nobody shares it, and nobody can.
		return l.request
	}
	return &l.asked
}

// retire follows l's return from the later stages. It returns the pilot, if there is one by now.
func (l *lead) retire() *lead {
	f := l.flight
	f.all.mu.Lock()
	defer f.all.mu.Unlock()
	if f.pilot != l {
		f.leads = slices.DeleteFunc(f.leads, func(other *lead) bool { return other == l })
	}
	return f.pilot
}

// close lets nobody else board, and returns how many have.
func (f *flight) close() int {
	f.all.mu.Lock()
	defer f.all.mu.Unlock()
	f.closeLocked()
	return f.riders
}

func (f *flight) closeLocked() {
	if f.all.open[f.key] == f {
		delete(f.all.open, f.key)
	}
}

// land takes over the hold on the pilot's answer.
func (f *flight) land(k *kept) {
	f.all.mu.Lock()
	defer f.all.mu.Unlock()
	if f.kept = k; f.riders == 0 {
		k.release()
	}
	f.closeLocked()
}

func (f *flight) leave() {
	f.all.mu.Lock()
	defer f.all.mu.Unlock()
	if f.riders--; f.riders > 0 {
		return
	}
	f.closeLocked()
	for _, l := range f.leads {
		l.abandon()
	}
	if f.kept != nil {
		f.kept.release()
	}
}
