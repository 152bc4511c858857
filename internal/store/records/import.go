package records

import (
	"context"
	"maps"
	"slices"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/grant"
)

// Import is Put for a few hundred grants, in a few round trips. It returns the
// users whose grants it stored, also if it fails part of the way.
func (rs *Records) Import(ctx context.Context, grants map[string]grant.Tokens, overwrite, dryRun bool) (stored []string, err error) {
	all, err := rs.ReadAll(ctx, slices.Sorted(maps.Keys(grants))...)
	if err != nil {
		return nil, err
	}
	var pending []Stored
	var changes []Change
	for _, cur := range all {
		fresh, err := rs.newRecord(cur.User, grants[cur.User])
		switch {
		case err != nil:
			return nil, err
		case !overwrite && !problem.Is(cur.Err, problem.NotConnected):
		case dryRun:
			stored = append(stored, cur.User)
		default:
			cur.Record = *fresh
			change, err := rs.change(&cur)
			if err != nil {
				return nil, err
			}
			pending, changes = append(pending, cur), append(changes, change)
		}
	}
	swapped := rs.DB.SwapAll(ctx, changes)
	var landed []Entry
	for i, p := range pending {
		if swapped[i] {
			landed = append(landed, rs.Entry(p.User, &p.Record))
		}
	}
	rs.File(ctx, landed...)
	for i, p := range pending {
		// What failed there is tried again on its own, and then explained.
		if !swapped[i] && err == nil {
			swapped[i], err = rs.put(ctx, p.User, &p.Record, overwrite)
		}
		if swapped[i] {
			stored = append(stored, p.User)
		}
	}
	return stored, err
}
