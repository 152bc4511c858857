package tokenstore

import (
	"context"
	"errors"
)

// A conflict means that another writer got through, so many in a row are not to be expected.
const maxConflicts = 16

var errContended = errUnavailable.Because(errors.New("the record keeps changing"))

// update offers user's record to change, which edits it and reports whether to
// store the edit. That is done by compare-and-set, with a new offer after each
// conflict. It returns the record as it then stands, and never creates one.
func (s *Store) update(ctx context.Context, user string, change func(*stored) bool) (_ *record, changed bool, _ error) {
	for range maxConflicts {
		cur, err := s.read(ctx, user)
		if err != nil {
			return nil, false, err
		}
		if !change(&cur) {
			return &cur.record, false, nil
		}
		swapped, err := s.write(ctx, user, &cur)
		if err != nil {
			return nil, false, err
		}
		if swapped {
			return &cur.record, true, nil
		}
	}
	return nil, false, errContended
}

// write stores an edited record, unless it has changed in Redis since it was read.
func (s *Store) write(ctx context.Context, user string, edited *stored) (swapped bool, err error) {
	swapped, err = s.swap(ctx, user, edited.raw, &edited.record)
	if swapped {
		s.index(ctx, indexEntry{user, &edited.record})
		if edited.marked() && !edited.Announced {
			s.wakeAnnouncer()
		}
	}
	return swapped, err
}

// adopt indexes and seals a record that still lacks it. Whoever meets the
// record next tries again, so a failure needs no handling.
func (s *Store) adopt(ctx context.Context, user string, cur *stored) {
	if sealedIfWanted := cur.key != unsealed || !s.keys.seals(); sealedIfWanted && !cur.foreign {
		return
	}
	// A request may be waiting, and has no need of this.
	ctx, cancel := context.WithTimeout(ctx, s.timing.redis/4)
	defer cancel()
	if _, err := s.write(ctx, user, cur); err != nil {
		s.cfg.Log.Debug("plain record not adopted yet", "user", user, "error", err)
	}
}
