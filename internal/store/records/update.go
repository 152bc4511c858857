package records

import (
	"context"
	"errors"
	"time"

	"harvest-proxy/internal/store/grant"
)

// A conflict means that another writer got through, so many in a row are not to be expected.
const maxConflicts = 16

var errContended = ErrUnavailable.Because(errors.New("the record keeps changing"))

// Update offers user's record to change, which edits it and reports whether to
// store the edit. That is done by compare-and-set, with a new offer after each
// conflict. It returns the record as it then stands, and never creates one.
func (rs *Records) Update(ctx context.Context, user string, change func(*Stored) bool) (_ *grant.Record, changed bool, _ error) {
	for range maxConflicts {
		cur, err := rs.Read(ctx, user)
		if err != nil {
			return nil, false, err
		}
		if !change(&cur) {
			return &cur.Record, false, nil
		}
		swapped, err := rs.write(ctx, &cur)
		if err != nil {
			return nil, false, err
		}
		if swapped {
			return &cur.Record, true, nil
		}
	}
	return nil, false, errContended
}

// write stores an edited record, unless it has changed in Redis since it was read.
func (rs *Records) write(ctx context.Context, edited *Stored) (swapped bool, err error) {
	change, err := rs.change(edited)
	if err != nil {
		return false, err
	}
	if swapped, err = rs.DB.Swap(ctx, change); swapped {
		rs.File(ctx, rs.Entry(edited.User, &edited.Record))
		if edited.Marked() && !edited.Announced {
			rs.EventDue.Raise()
		}
	}
	return swapped, err
}

func (rs *Records) change(edited *Stored) (Change, error) {
	value, err := rs.Codec.Encode(edited.User, &edited.Record)
	return Change{User: edited.User, Old: edited.Grant, New: value}, err
}

// Adopt indexes and seals a record that still lacks it. Whoever meets the
// record next tries again, so a failure needs no handling.
func (rs *Records) Adopt(ctx context.Context, cur *Stored) {
	if !cur.Foreign && !cur.Exposed {
		return
	}
	// A request may be waiting, and has no need of this.
	ctx, cancel := rs.Sched.WithTimeout(ctx, 250*time.Millisecond)
	defer cancel()
	if _, err := rs.write(ctx, cur); err != nil {
		rs.Log.Debug("plain record not adopted yet", "user", cur.User, "error", err)
	}
}
