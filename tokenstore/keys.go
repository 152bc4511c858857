package tokenstore

import (
	"context"

	"harvest-proxy/internal/store/upkeep"
)

// SetKeys replaces Config.Keys in a Store that is in use. If a key is invalid, the old keys stay.
func (s *Store) SetKeys(keys [][]byte) error { return s.codec.SetKeys(keys) }

// Rekey rewrites with the first key every record that is not stored with it yet, and returns
// how many that was. It calls skipped for each record that it cannot read. It is safe while
// other processes use the grants, and can be run again after an interruption.
func (s *Store) Rekey(ctx context.Context, skipped func(user string, why error)) (rewritten int, err error) {
	return upkeep.Rekey(ctx, s.parts.Records, skipped)
}
