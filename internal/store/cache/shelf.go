package cache

import (
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

// Size bounds the grants that a pod holds, at about a kilobyte each. Users without
// a grant are not held, so no flood of unknown names can push a real one out.
const Size = 10_000

// never is the uptime of what has not been seen.
const never = -sched.Forever

// An entry is the latest state of a user's grant that this pod knows. Its times are uptimes.
type entry struct {
	record *grant.Record
	// sum is that of the stored value that record was read from, if it is known.
	sum records.Sum
	// seen is when Redis was known to hold the record.
	seen time.Duration
	// unreachable means that the last try to read it failed.
	unreachable bool
	// quietUntil holds back background refreshes after one could not be made.
	quietUntil time.Duration
	// refreshed means that the record is the outcome of a refresh, and has not been saved yet.
	refreshed bool
	// unsaved means that Redis has failed to take the record.
	unsaved bool
}

// pinned reports whether the entry may be the only copy of a token.
func (e *entry) pinned() bool { return e.refreshed || e.unsaved }

// hold puts r in the entry.
func (e *entry) hold(r *grant.Record) { e.record, e.sum = r, 0 }

// observe takes what Redis held at the uptime seen, unless the entry knows better.
func (e *entry) observe(r *grant.Record, seen time.Duration) {
	switch {
	case e.pinned():
	case e.record == nil && r.Empty():
	case e.record == nil, grant.Later(r, e.record), seen >= e.seen && !grant.Later(e.record, r):
		if r.Empty() && !r.History.Deleted {
			r = nil
		}
		e.hold(r)
		e.seen, e.unreachable = max(seen, e.seen), false
	}
}

// observeStored is observe for a state that has just been read or written.
func (e *entry) observeStored(cur *records.Stored, seen time.Duration) {
	r := new(cur.Record)
	if e.observe(r, seen); e.record == r && !r.Provisional {
		e.sum = cur.Sum()
	}
}

// A place is where an entry is wanted, if it has none yet.
type place int

const (
	nowhere place = iota
	// idle is for grants that this pod has written. They are held only in case Redis loses them.
	idle
	// used is for grants that requests have asked for. An idle one never pushes them out.
	used
)

// A shelf is the entries of one pod.
type shelf struct {
	size int

	mu         sync.Mutex
	used, idle *simplelru.LRU[string, *entry]
	// pinned entries stay here even when they have left the other two.
	pinned map[string]*entry
}

func newShelf(size int) (*shelf, error) {
	s := &shelf{size: size, pinned: map[string]*entry{}}
	var err error
	if s.used, err = simplelru.NewLRU[string, *entry](size, nil); err == nil {
		s.idle, err = simplelru.NewLRU[string, *entry](size, nil)
	}
	return s, err
}

// use returns user's entry for a request. It has no record if there is none.
func (s *shelf) use(user string) entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	if e, ok := s.used.Get(user); ok {
		return *e
	}
	e := *s.find(user)
	e.seen = never
	return e
}

// peek is use for any other reader.
func (s *shelf) peek(user string) entry {
	s.mu.Lock()
	defer s.mu.Unlock()
	return *s.find(user)
}

func (s *shelf) find(user string) *entry {
	if e, ok := s.used.Peek(user); ok {
		return e
	}
	if e, ok := s.idle.Peek(user); ok {
		return e
	}
	if e := s.pinned[user]; e != nil {
		return e
	}
	return &entry{seen: never}
}

// edit changes user's entry. One that is left with no record is dropped.
func (s *shelf) edit(user string, want place, change func(*entry)) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.find(user)
	if change(e); e.pinned() {
		s.pinned[user] = e
	} else {
		delete(s.pinned, user)
	}
	switch {
	case e.record == nil:
		s.used.Remove(user)
		s.idle.Remove(user)
	case want == nowhere || s.used.Contains(user):
	case want == idle:
		s.idle.Add(user, e)
	default:
		s.idle.Remove(user)
		s.used.Add(user, e)
	}
	if s.used.Len()+s.idle.Len() > s.size {
		s.idle.RemoveOldest()
	}
}

// users returns all that have an entry.
func (s *shelf) users() []string {
	s.mu.Lock()
	all := slices.AppendSeq(slices.Concat(s.used.Keys(), s.idle.Keys()), maps.Keys(s.pinned))
	s.mu.Unlock()
	slices.Sort(all)
	return slices.Compact(all)
}

// unsaved returns the users whose records Redis has failed to take.
func (s *shelf) unsaved() (users []string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for user, e := range s.pinned {
		if e.unsaved {
			users = append(users, user)
		}
	}
	slices.Sort(users)
	return users
}
