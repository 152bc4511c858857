package records

import (
	"context"
	"maps"
	"slices"

	"harvest-proxy/internal/store/grant"
)

// Import is Put for a few hundred grants, in a few round trips. It returns the
// users whose grants it stored, also if it fails part of the way.
func (rs *Records) Import(ctx context.Context, grants map[string]grant.Tokens, overwrite, dryRun bool) (stored []string, err error) {
	gifts := make(map[string]*gift, len(grants))
	for user, tokens := range grants {
		if gifts[user], err = rs.newGift(user, tokens, overwrite); err != nil {
			return nil, err
		}
	}
	return rs.editAll(ctx, slices.Sorted(maps.Keys(gifts)), dryRun, func(cur *Stored) bool {
		return gifts[cur.User].apply(cur) && gifts[cur.User].taken
	})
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
