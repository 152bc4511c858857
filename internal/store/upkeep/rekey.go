package upkeep

import (
	"context"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/store/records"
)

// Rekey rewrites under the first key every record that is not yet, and returns
// how many that was. It tells skipped of each record that it cannot read.
func Rekey(ctx context.Context, rs *records.Records, skipped func(user string, why error)) (rewritten int, err error) {
	err = rs.EachPage(ctx, func(page []*records.Stored) error {
		for _, found := range page {
			changed, err := false, found.Err
			if err == nil && found.OtherKey {
				_, changed, err = rs.Update(ctx, found.User, func(cur *records.Stored) bool { return cur.OtherKey })
			}
			switch {
			case changed:
				rewritten++
			case problem.Is(err, problem.GrantUnreadable):
				skipped(found.User, err)
			case err != nil && !problem.Is(err, problem.NotConnected):
				return err
			}
		}
		return nil
	})
	return rewritten, err
}
