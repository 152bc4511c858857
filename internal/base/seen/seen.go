// Package seen removes repeats from a long stream of named items, in about ten bytes of memory for each name.
package seen

import (
	"crypto/sha256"
	"encoding/binary"
	"slices"
)

const bucketCount = 1 << 12

// A Set remembers names by 76 bits of their hashes: 12 choose a bucket, and 64 are stored in it. A map would
// take several times the memory. The chance that any two of a million names collide is under one in 10^11.
//
// The zero Set is empty. It is not safe for concurrent use.
type Set struct {
	buckets [bucketCount][]uint64
}

// add adds name, and reports whether it is new.
func (s *Set) add(name string) bool {
	hash := sha256.Sum256([]byte(name))
	bucket := &s.buckets[binary.BigEndian.Uint16(hash[:2])%bucketCount]
	stored := binary.BigEndian.Uint64(hash[2:])
	if slices.Contains(*bucket, stored) {
		return false
	}
	*bucket = append(*bucket, stored)
	return true
}

// Filter returns the items whose names s has not seen, and adds those names to s. It reuses the memory of items.
func Filter[T any](s *Set, items []T, nameOf func(T) string) []T {
	unseen := items[:0]
	for _, item := range items {
		isNew := s.add(nameOf(item))
		if isNew {
			unseen = append(unseen, item)
		}
	}
	return unseen
}
