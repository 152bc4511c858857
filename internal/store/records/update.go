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
	cur, changed, err := rs.edit(ctx, user, func(cur *Stored) bool { return cur.Err == nil && !cur.Empty() && change(cur) })
	if err != nil {
		return nil, false, err
	}
	r, err := cur.Found()
	return r, changed, err
}

// edit is Update for any state, also one with no record.
func (rs *Records) edit(ctx context.Context, user string, change func(*Stored) bool) (_ *Stored, changed bool, _ error) {
	for range maxConflicts {
		cur, err := rs.Read(ctx, user)
		if err != nil || !change(cur) {
			return cur, false, err
		}
		if swapped, err := rs.write(ctx, cur); swapped || err != nil {
			return cur, swapped, err
		}
	}
	return nil, false, errContended
}

// editAll is edit for many users, in a few round trips. It returns those whose
// states it has changed, or would change in a dry run, also if it fails part of the way.
func (rs *Records) editAll(ctx context.Context, users []string, dryRun bool, change func(*Stored) bool) (changed []string, err error) {
	all, err := rs.ReadAll(ctx, users...)
	if err != nil {
		return nil, err
	}
	// Those that stay as they are get filed too, in case an earlier try has stopped short of that.
	var pending, toFile []*Stored
	var changes []Change
	for _, cur := range all {
		switch {
		case !change(cur):
			if !dryRun {
				toFile = append(toFile, cur)
			}
		case dryRun:
			changed = append(changed, cur.User)
		default:
			c, err := rs.change(cur)
			if err != nil {
				return nil, err
			}
			pending, changes = append(pending, cur), append(changes, c)
		}
	}
	swapped := rs.DB.SwapAll(ctx, changes)
	for i, cur := range pending {
		if swapped[i] {
			cur.written(changes[i])
			toFile = append(toFile, cur)
		}
	}
	rs.File(ctx, toFile...)
	for i, cur := range pending {
		// What failed there is tried again on its own, and then explained.
		if !swapped[i] && err == nil {
			_, swapped[i], err = rs.edit(ctx, cur.User, change)
		}
		if swapped[i] {
			changed = append(changed, cur.User)
		}
	}
	return changed, err
}

// Offer returns user's state, after writing held over it if held is later.
// unconfirmed means that an earlier write of held may not have reached the
// replicas. earlier is the state that held is later than, also if the write fails.
func (rs *Records) Offer(ctx context.Context, user string, held *grant.Record, unconfirmed bool) (cur *Stored, earlier *grant.Record, err error) {
	cur, _, err = rs.edit(ctx, user, func(cur *Stored) bool {
		switch earlier = nil; {
		case held == nil || cur.Err != nil:
			return false
		case grant.Later(held, &cur.Record):
			earlier, cur.Record = new(cur.Record), held.Over(&cur.Record)
			return true
		}
		return unconfirmed && cur.Same(held.Tokens)
	})
	return cur, earlier, err
}

// write stores an edited state, unless it has changed in Redis since it was read.
func (rs *Records) write(ctx context.Context, edited *Stored) (swapped bool, err error) {
	change, err := rs.change(edited)
	if err != nil {
		return false, err
	}
	if swapped, err = rs.DB.Swap(ctx, change); swapped {
		edited.written(change)
		rs.File(ctx, edited)
		if edited.EventDue(rs.Now()) {
			rs.EventDue.Raise()
		}
	}
	return swapped, err
}

func (rs *Records) change(edited *Stored) (Change, error) {
	raw, err := rs.Codec.Encode(edited.User, &edited.Record)
	return Change{User: edited.User, Old: edited.Raw, New: raw, Durable: true}, err
}

func (s *Stored) written(c Change) {
	s.Raw, s.Form, s.Provisional, s.Err = c.New, grant.Form{}, false, nil
}

// WriteHistory stores an edited history beside the record as it is, unless either has changed since it was read.
func (rs *Records) WriteHistory(ctx context.Context, edited *Stored) (swapped bool, err error) {
	next := edited.Raw
	if next.History, err = edited.History.Encode(); err != nil {
		return false, err
	}
	if swapped, err = rs.DB.Swap(ctx, Change{User: edited.User, Old: edited.Raw, New: next}); swapped {
		edited.Raw, edited.Provisional = next, false
	}
	return swapped, err
}

// Adopt stores what the proxy adds to a state that another program has left: a
// history, a seal, a place in the index. Whoever meets the state next tries
// again, so a failure needs no handling.
func (rs *Records) Adopt(ctx context.Context, cur *Stored) {
	store := rs.write
	switch {
	case cur.Err != nil:
		return
	case cur.Foreign, cur.Exposed, cur.Provisional && cur.Empty():
	case cur.Provisional:
		store = rs.WriteHistory
	default:
		return
	}
	// A request may be waiting, and has no need of this.
	ctx, cancel := rs.Sched.WithTimeout(ctx, 250*time.Millisecond)
	defer cancel()
	if _, err := store(ctx, cur); err != nil {
		rs.Log.Debug("record not adopted yet", "user", cur.User, "error", err)
	}
}
