package tokenstore

import (
	"context"

	"harvest-proxy/internal/problem"
)

// Rekey rewrites under the first key every record that is not yet, and returns
// how many that was. It tells skipped of each record that it cannot read. It is
// safe beside running pods, and can be run again after an interruption.
func (s *Store) Rekey(ctx context.Context, skipped func(user string, why error)) (rewritten int, err error) {
	want := unsealed
	if s.keys.seals() {
		want = 0
	}
	outdated := func(cur *stored) bool { return cur.key != want }
	err = s.eachPage(ctx, func(page []found) error {
		for _, f := range page {
			changed, err := false, f.err
			if err == nil && outdated(&f.stored) {
				_, changed, err = s.update(ctx, f.user, outdated)
			}
			switch {
			case changed:
				rewritten++
			case problem.Is(err, problem.GrantUnreadable):
				skipped(f.user, err)
			case err != nil && !problem.Is(err, problem.NotConnected):
				return err
			}
		}
		return nil
	})
	return rewritten, err
}
