package upkeep

import (
	"context"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/records"
)

// Rekey rewrites with the first key every record that is not stored with it yet, and
// returns how many that was. It calls skipped for each record that it cannot read.
func Rekey(ctx context.Context, rs *records.Records, skipped func(user string, why error)) (rewritten int, err error) {
	err = rs.EachPageOnce(ctx, func(page []*records.Stored) error {
		for _, stored := range page {
			changed, err := rekeyRecord(ctx, rs, stored)
			switch {
			case changed:
				rewritten++
			case problem.Is(err, problem.GrantUnreadable):
				skipped(stored.User, err)
			case problem.Is(err, problem.NotConnected):
				// The grant has been deleted since the page was read.
			case err != nil:
				return err
			}
		}
		return nil
	})
	return rewritten, err
}

func rekeyRecord(ctx context.Context, rs *records.Records, stored *records.Stored) (changed bool, err error) {
	if stored.Err != nil || !stored.OtherKey {
		return false, stored.Err
	}
	// Every write uses the first key, so the record needs no edit.
	_, changed, err = rs.Update(ctx, stored.User, func(current *records.Stored) bool { return current.OtherKey })
	return changed, err
}
