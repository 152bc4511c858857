package proxy

import (
	"math"
	"sync"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// A shelf holds the answers that may be reused. When it is full, the one that was used longest ago goes.
type shelf struct {
	mu      sync.Mutex
	room    int64 // in bytes
	answers *simplelru.LRU[fingerprint, *shelved]
}

type shelved struct {
	*kept
	stamp stamp
	// expiry keeps people's data from staying in an idle pod.
	expiry *time.Timer
}

func newShelf(room int64) *shelf {
	s := &shelf{room: room}
	// Only a size below one is an error.
	s.answers, _ = simplelru.NewLRU(math.MaxInt, func(_ fingerprint, gone *shelved) {
		s.room += gone.size
		gone.expiry.Stop()
		gone.release()
	})
	return s
}

// take returns an answer that the terms allow, which must be released, or else nil.
func (s *shelf) take(key fingerprint, terms *reuseTerms) *kept {
	s.mu.Lock()
	defer s.mu.Unlock()
	found, ok := s.answers.Get(key)
	if !ok || !terms.allow(found.stamp, found.sent) || !found.hold() {
		return nil
	}
	return found.kept
}

// put reports whether k is now on the shelf. It never replaces a later answer.
func (s *shelf) put(key fingerprint, st stamp, k *kept, life time.Duration) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if found, ok := s.answers.Peek(key); ok && found.sent.After(k.sent) || !k.hold() {
		return false
	}
	s.answers.Remove(key)
	entry := &shelved{kept: k, stamp: st}
	entry.expiry = time.AfterFunc(life-time.Since(k.sent), func() { s.expire(key, entry) })
	s.answers.Add(key, entry)
	for s.room -= k.size; s.room < 0; {
		s.answers.RemoveOldest()
	}
	return s.answers.Contains(key)
}

// drop removes an answer that was asked for before the given time.
func (s *shelf) drop(key fingerprint, before time.Time) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if found, ok := s.answers.Peek(key); ok && found.sent.Before(before) {
		s.answers.Remove(key)
	}
}

func (s *shelf) expire(key fingerprint, entry *shelved) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if found, _ := s.answers.Peek(key); found == entry {
		s.answers.Remove(key)
	}
}
