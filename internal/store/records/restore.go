package records

import (
	"context"
	"maps"
	"slices"

	"harvest-proxy/internal/store/grant"
)

// Restore stores those of a few hundred saved states that are later than Redis's. revive also
// stores them over deletions and unreadable records. It returns what Import does.
func (rs *Records) Restore(ctx context.Context, saved map[string]*grant.Record, revive, dryRun bool) (stored []string, err error) {
	return rs.editAll(ctx, slices.Sorted(maps.Keys(saved)), dryRun, func(cur *Stored) bool {
		switch r := saved[cur.User]; {
		case cur.Err == nil && grant.Later(r, &cur.Record):
			cur.Record = r.Over(&cur.Record)
		case revive && cur.Empty():
			cur.Record = r.Revived(&cur.Record, rs.Now())
		default:
			return false
		}
		return true
	})
}
