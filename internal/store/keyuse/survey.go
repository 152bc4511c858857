package keyuse

import (
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
)

// A Survey counts records by the key that they are under.
type Survey struct {
	// Tried counts all the records.
	Tried int
	// ByKey counts those that can be read. The unencrypted ones are under grant.NoKey.
	ByKey map[grant.KeyFingerprint]int
	// Unreadable counts the others, and Undecryptable those of them that no key decrypts.
	Unreadable, Undecryptable int
	// FirstUnreadable is the user of one unreadable record, if there is any.
	FirstUnreadable string
}

// add counts a state, unless it has no record.
func (s *Survey) add(stored *records.Stored) {
	if stored.Err == nil && stored.Empty() {
		return
	}
	s.Tried++
	if stored.Err == nil {
		if s.ByKey == nil {
			s.ByKey = map[grant.KeyFingerprint]int{}
		}
		s.ByKey[stored.Key]++
		return
	}
	s.Unreadable++
	if grant.NeedsKey(stored.Err) {
		s.Undecryptable++
	}
	if s.FirstUnreadable == "" {
		s.FirstUnreadable = stored.User
	}
}

// decrypted returns how many records are encrypted and can be read.
func (s *Survey) decrypted() int { return s.Tried - s.Unreadable - s.ByKey[grant.NoKey] }
