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
	all, err := rs.ReadAll(ctx, slices.Sorted(maps.Keys(grants))...)
	if err != nil {
		return nil, err
	}
	var pending []*Stored
	var gifts []*gift
	var changes []Change
	for _, cur := range all {
		g, err := rs.newGift(cur.User, grants[cur.User], overwrite)
		switch {
		case err != nil:
			return nil, err
		case !g.apply(cur) || !g.taken:
		case dryRun:
			stored = append(stored, cur.User)
		default:
			change, err := rs.change(cur)
			if err != nil {
				return nil, err
			}
			pending, gifts, changes = append(pending, cur), append(gifts, g), append(changes, change)
		}
	}
	swapped := rs.DB.SwapAll(ctx, changes)
	var landed []*Stored
	for i, cur := range pending {
		if swapped[i] {
			cur.written(changes[i])
			landed = append(landed, cur)
		}
	}
	rs.File(ctx, landed...)
	for i, cur := range pending {
		// What failed there is tried again on its own, and then explained.
		if !swapped[i] && err == nil {
			_, swapped[i], err = rs.edit(ctx, cur.User, gifts[i].apply)
		}
		if swapped[i] && gifts[i].taken {
			stored = append(stored, cur.User)
		}
	}
	return stored, err
}
