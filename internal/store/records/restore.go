package records

import (
	"context"
	"maps"
	"slices"

	"harvest-proxy/internal/store/grant"
)

// Restore stores those of a few hundred saved states that are later than Redis's. revive also
// stores them over deletions. It returns what Import does. A record that cannot be read may
// only be under another key, and hold the later tokens, so it is left alone and told to skipped.
func (e Editor) Restore(ctx context.Context, saved map[string]*grant.Record, revive, dryRun bool, skipped func(user string, why error)) (stored []string, err error) {
	return e.Records.editAll(ctx, slices.Sorted(maps.Keys(saved)), dryRun, func(cur *Stored) bool {
		switch r := saved[cur.User]; {
		case cur.Err != nil:
			skipped(cur.User, cur.Err)
			return false
		case grant.Later(r, &cur.Record):
			cur.Record = r.Over(&cur.Record)
		case revive && cur.Empty():
			cur.Record = r.Revived(&cur.Record, e.Records.Now())
		default:
			return false
		}
		return true
	})
}
