package tokenstore

import (
	"context"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/upkeep"
)

// SetKeys replaces Config.Keys in a Store that is in use. If a key is invalid, the old keys stay.
func (s *Store) SetKeys(keys [][]byte) error { return s.codec.SetKeys(keys) }

// Rekey rewrites with the first key every record that is not stored with it yet, and returns
// how many that was. It calls skipped for each record that it cannot read. It is safe while
// other processes use the grants, and can be run again after an interruption.
//
// It rewrites nothing, and fails, while a running harvest-proxy has another first key. A Store
// that decrypts none of the encrypted records only calls skipped, and leaves the unencrypted ones alone.
func (s *Store) Rekey(ctx context.Context, skipped func(user string, why error)) (rewritten int, err error) {
	pods, err := s.guard.Pods(ctx)
	if err != nil {
		return 0, err
	}
	if err := pods.CheckFirstKey(s.codec.Keys()); err != nil {
		return 0, err
	}
	err = s.guard.CheckKeys(ctx)
	if problem.Is(err, problem.GrantUnreadable) {
		return 0, s.eachUnreadable(ctx, skipped)
	}
	if err != nil {
		return 0, err
	}
	return upkeep.Rekey(ctx, s.parts.Records, skipped)
}

func (s *Store) eachUnreadable(ctx context.Context, visit func(user string, why error)) error {
	return s.parts.Records.EachPageOnce(ctx, func(page []*records.Stored) error {
		for _, stored := range page {
			if stored.Err != nil {
				visit(stored.User, stored.Err)
			}
		}
		return nil
	})
}
