package cache

import (
	"maps"
	"slices"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// MaxGrants bounds the grants that a pod caches, at about a kilobyte each. Users without
// a grant are not cached, so no flood of unknown names can evict a real one.
const MaxGrants = 10_000

// A tier says which of a table's two LRU lists an entry belongs in.
type tier int

const (
	// sameTier leaves an entry where it is, and adds none to either list.
	sameTier tier = iota
	// writtenTier is for grants that this pod has written. They are cached only in case Redis loses them.
	writtenTier
	// requestedTier is for grants that requests have asked for. A written one never evicts them.
	requestedTier
)

// A table stores a bounded number of entries by user. It is safe for concurrent use.
type table struct {
	size int
	// onFirstUse runs once, when the table first has an entry.
	onFirstUse func()

	mu        sync.Mutex
	requested *simplelru.LRU[string, *entry]
	written   *simplelru.LRU[string, *entry]
	// pinned has every pinned entry, also those that the lists have evicted.
	pinned map[string]*entry
	// maybeDeleted has every user whose entry is a deletion, so that listing those needs no walk through
	// all entries. It may also have users who have been evicted or have connected since the last listing.
	maybeDeleted map[string]struct{}
}

func newTable(size int, onFirstUse func()) (*table, error) {
	requested, err := simplelru.NewLRU[string, *entry](size, nil)
	if err != nil {
		return nil, err
	}
	written, err := simplelru.NewLRU[string, *entry](size, nil)
	if err != nil {
		return nil, err
	}
	return &table{
		size:         size,
		onFirstUse:   sync.OnceFunc(onFirstUse),
		requested:    requested,
		written:      written,
		pinned:       map[string]*entry{},
		maybeDeleted: map[string]struct{}{},
	}, nil
}

// get returns a copy of user's entry for a request, and counts that as a use. An entry that no
// request has asked for yet is returned as expired, so that the request reads Redis and promotes it.
func (t *table) get(user string) entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	if e, ok := t.requested.Get(user); ok {
		return *e
	}
	e := *t.find(user)
	e.readAt = never
	return e
}

// peek returns a copy of user's entry, and does not count as a use.
func (t *table) peek(user string) entry {
	t.mu.Lock()
	defer t.mu.Unlock()
	return *t.find(user)
}

// find returns user's entry, or a new one with no record. The caller holds t.mu.
func (t *table) find(user string) *entry {
	if e, ok := t.requested.Peek(user); ok {
		return e
	}
	if e, ok := t.written.Peek(user); ok {
		return e
	}
	if e := t.pinned[user]; e != nil {
		return e
	}
	return &entry{readAt: never}
}

// update calls change on user's entry under the lock, and then puts the entry in the given tier.
// An entry that is left with no record is dropped.
func (t *table) update(user string, to tier, change func(*entry)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.find(user)
	change(e)
	if e.pinned() {
		t.pinned[user] = e
	} else {
		delete(t.pinned, user)
	}
	switch {
	case e.record == nil:
		t.requested.Remove(user)
		t.written.Remove(user)
	case t.requested.Contains(user):
		// An entry is never demoted.
	case to == writtenTier:
		t.written.Add(user, e)
	case to == requestedTier:
		t.written.Remove(user)
		t.requested.Add(user, e)
	}
	if e.deleted() {
		t.maybeDeleted[user] = struct{}{}
	}
	if e.record != nil && to != sameTier {
		t.onFirstUse()
	}
	if t.requested.Len()+t.written.Len() > t.size {
		t.written.RemoveOldest()
	}
}

// usersWhere returns the users whose entries match, in order.
func (t *table) usersWhere(matches func(*entry) bool) []string {
	t.mu.Lock()
	users := slices.Concat(t.requested.Keys(), t.written.Keys())
	users = slices.AppendSeq(users, maps.Keys(t.pinned))
	users = slices.DeleteFunc(users, func(user string) bool { return !matches(t.find(user)) })
	t.mu.Unlock()
	slices.Sort(users)
	return slices.Compact(users)
}

// deletedUsers returns the users whose entries are deletions, in order.
func (t *table) deletedUsers() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	maps.DeleteFunc(t.maybeDeleted, func(user string, _ struct{}) bool { return !t.find(user).deleted() })
	return slices.Sorted(maps.Keys(t.maybeDeleted))
}

// unsavedUsers returns the users whose entries are unsaved, in order.
func (t *table) unsavedUsers() []string {
	t.mu.Lock()
	defer t.mu.Unlock()
	var users []string
	for user, e := range t.pinned {
		if e.unsaved {
			users = append(users, user)
		}
	}
	slices.Sort(users)
	return users
}
