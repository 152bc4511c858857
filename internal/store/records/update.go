package records

import (
	"context"
	"errors"
	"time"

	"harvest-proxy/internal/store/grant"
)

// maxConflicts bounds the tries of one write. Each conflict means that another writer
// got through, so many in a row are not to be expected.
const maxConflicts = 16

// adoptTimeout is short because a request may be waiting, and does not need the adoption.
const adoptTimeout = 250 * time.Millisecond

var errContended = ErrUnavailable.Because(errors.New("the record keeps changing"))

// An EditFunc edits a state that has just been read, and reports whether to store the edit.
// After a conflict it is called again, with the new state.
type EditFunc func(*Stored) (store bool)

// Update edits user's record, and returns it as it then stands. It fails without
// calling edit if the user has no grant or the record is unreadable.
func (rs *Records) Update(ctx context.Context, user string, edit EditFunc) (r *grant.Record, changed bool, err error) {
	stored, changed, err := rs.Upsert(ctx, user, func(stored *Stored) bool {
		if stored.Err != nil || stored.Empty() {
			return false
		}
		return edit(stored)
	})
	if err != nil {
		return nil, false, err
	}
	r, err = stored.Found()
	return r, changed, err
}

// Upsert is Update for any state: edit also gets one whose record is missing or unreadable.
func (rs *Records) Upsert(ctx context.Context, user string, edit EditFunc) (stored *Stored, changed bool, err error) {
	for range maxConflicts {
		stored, err := rs.Read(ctx, user)
		if err != nil {
			return nil, false, err
		}
		store := edit(stored)
		if !store {
			return stored, false, nil
		}
		swapped, err := rs.write(ctx, stored)
		if swapped || err != nil {
			return stored, swapped, err
		}
	}
	return nil, false, errContended
}

// UpsertAll is Upsert for a few hundred users, in a few round trips. It returns the users whose
// states it has changed, or would change in a dry run, also if it fails part of the way.
func (rs *Records) UpsertAll(ctx context.Context, users []string, dryRun bool, edit EditFunc) (changed []string, err error) {
	all, err := rs.ReadAll(ctx, users...)
	if err != nil {
		return nil, err
	}
	var edited, unedited []*Stored
	for _, stored := range all {
		store := edit(stored)
		if store {
			edited = append(edited, stored)
		} else {
			unedited = append(unedited, stored)
		}
	}
	if dryRun {
		for _, stored := range edited {
			changed = append(changed, stored.User)
		}
		return changed, nil
	}

	swapped, err := rs.swapAll(ctx, edited)
	if err != nil {
		return nil, err
	}
	// The unedited states are indexed too, in case an earlier run stored them and stopped before it indexed them.
	toIndex := unedited
	for i, stored := range edited {
		if swapped[i] {
			toIndex = append(toIndex, stored)
		}
	}
	rs.UpdateIndex(ctx, toIndex...)

	for i, stored := range edited {
		// A swap that failed is tried again on its own, which resolves a conflict and gives any other failure an error.
		if !swapped[i] && err == nil {
			_, swapped[i], err = rs.Upsert(ctx, stored.User, edit)
		}
		if swapped[i] {
			changed = append(changed, stored.User)
		}
	}
	return changed, err
}

// WriteIfLater writes cached, which may be nil, over user's state if it is the later of the two. It returns
// the state as it then stands. earlier is the state that cached is later than, if any, also if the write fails.
//
// unconfirmed means that a previous write of cached may not have reached the replicas.
// If Redis has the same tokens, they are then written again, which waits for the replicas.
func (rs *Records) WriteIfLater(
	ctx context.Context, user string, cached *grant.Record, unconfirmed bool,
) (stored *Stored, earlier *grant.Record, err error) {
	stored, _, err = rs.Upsert(ctx, user, func(stored *Stored) bool {
		earlier = nil
		switch {
		case cached == nil || stored.Err != nil:
			return false
		case grant.Later(cached, &stored.Record):
			earlier = new(stored.Record)
			stored.Record = cached.MergedOver(earlier)
			return true
		default:
			return unconfirmed && stored.SameTokens(cached.Tokens)
		}
	})
	return stored, earlier, err
}

// ReplaceUnreadable writes r over a state whose record could not be read, unless that has changed since.
func (rs *Records) ReplaceUnreadable(ctx context.Context, unreadable *Stored, r *grant.Record) (swapped bool, err error) {
	edited := *unreadable
	edited.Record = r.OverUnreadable(unreadable.Raw)
	return rs.write(ctx, &edited)
}

// WriteHistory stores an edited history and leaves the record as it is, unless either has changed since it was read.
// It does not wait for the replicas.
func (rs *Records) WriteHistory(ctx context.Context, edited *Stored) (swapped bool, err error) {
	history, err := edited.History.Encode()
	if err != nil {
		return false, err
	}
	next := grant.Raw{Record: edited.Raw.Record, History: history}
	swapped, err = rs.DB.Swap(ctx, Change{User: edited.User, Old: edited.Raw, New: next})
	if swapped {
		edited.Raw = next
		edited.Provisional = false
	}
	return swapped, err
}

// Delete removes user's record whatever it holds, and reports whether there was one. It returns
// the state that it leaves, which is later than any that a pod has cached.
func (rs *Records) Delete(ctx context.Context, user string) (deletion *grant.Record, existed bool, err error) {
	before, err := rs.Read(ctx, user)
	if err != nil {
		return nil, false, err
	}
	after := &Stored{User: user, Record: before.Deletion(rs.Now())}
	after.Raw, err = rs.Codec.Encode(user, &after.Record)
	if err != nil {
		return nil, false, err
	}
	existed, err = rs.DB.Delete(ctx, user, after.Raw.History)
	if err != nil {
		return nil, false, err
	}
	rs.UpdateIndex(ctx, after)
	return new(after.Record), existed, nil
}

// Adopt completes a state that another program has written or deleted. It stores what only
// the proxy adds: a history, encryption and a place in the index. Whoever reads the state
// next tries again, so a failure needs no handling.
func (rs *Records) Adopt(ctx context.Context, stored *Stored) {
	deletedExternally := stored.Provisional && stored.Empty()
	needsRewrite := stored.External || stored.NeedsEncryption || deletedExternally
	needsHistory := stored.Provisional
	if stored.Err != nil || !needsRewrite && !needsHistory {
		return
	}
	ctx, cancel := rs.Sched.WithTimeout(context.WithValue(ctx, adoptionKey{}, true), adoptTimeout)
	defer cancel()
	var err error
	if needsRewrite {
		_, err = rs.write(ctx, stored)
	} else {
		_, err = rs.WriteHistory(ctx, stored)
	}
	if err != nil {
		rs.Log.Debug("record not adopted yet", "user", stored.User, "error", err)
	}
}

type adoptionKey struct{}

// AdoptionTimedOut reports whether ctx is an adoption's, and is past its deadline. A busy
// pod can miss that short deadline, so it is no sign that Redis has failed.
func AdoptionTimedOut(ctx context.Context) bool {
	deadline, _ := ctx.Deadline()
	return ctx.Value(adoptionKey{}) != nil && time.Until(deadline) <= 0
}

// write stores and indexes an edited state, unless it has changed in Redis since it was read.
func (rs *Records) write(ctx context.Context, edited *Stored) (swapped bool, err error) {
	change, err := rs.changeFor(edited)
	if err != nil {
		return false, err
	}
	swapped, err = rs.DB.Swap(ctx, change)
	if !swapped {
		return false, err
	}
	edited.setWritten(change.New)
	rs.UpdateIndex(ctx, edited)
	if edited.EventDue(rs.Now()) {
		rs.EventDue.Raise()
	}
	return true, err
}

// swapAll stores edited states in one round trip, and reports which are known to be saved. It does not index them.
func (rs *Records) swapAll(ctx context.Context, edited []*Stored) (swapped []bool, err error) {
	changes := make([]Change, len(edited))
	for i, stored := range edited {
		changes[i], err = rs.changeFor(stored)
		if err != nil {
			return nil, err
		}
	}
	swapped = make([]bool, len(changes))
	for i, result := range rs.DB.SwapAll(ctx, changes) {
		swapped[i] = result.Written
		if result.Written {
			edited[i].setWritten(changes[i].New)
		}
	}
	return swapped, nil
}

// changeFor returns the compare-and-set that stores an edited state.
func (rs *Records) changeFor(edited *Stored) (Change, error) {
	raw, err := rs.Codec.Encode(edited.User, &edited.Record)
	return Change{User: edited.User, Old: edited.Raw, New: raw, Durable: true}, err
}

// setWritten makes s what a read would return, now that it is stored as raw.
func (s *Stored) setWritten(raw grant.Raw) {
	s.Raw = raw
	s.Form = grant.Form{}
	s.Provisional = false
	s.Err = nil
}
