package records

import (
	"context"
	"maps"
	"slices"

	"harvest-proxy/internal/store/grant"
)

// Import is Put for a few hundred grants, in a few round trips. It returns the
// users whose grants it stored, also if it fails part of the way.
func (e Editor) Import(ctx context.Context, grants map[string]grant.Tokens, overwrite, dryRun bool) (stored []string, err error) {
	gifts := make(map[string]*gift, len(grants))
	for user, tokens := range grants {
		if gifts[user], err = e.newGift(user, tokens, overwrite); err != nil {
			return nil, err
		}
	}
	return e.Records.editAll(ctx, slices.Sorted(maps.Keys(gifts)), dryRun, func(cur *Stored) bool {
		return gifts[cur.User].apply(cur) && gifts[cur.User].taken
	})
}
