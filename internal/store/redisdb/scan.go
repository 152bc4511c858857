package redisdb

import (
	"context"
	"strings"
	"time"

	"harvest-proxy/internal/redisconn"
	"harvest-proxy/internal/store/records"
)

const (
	// pageSize is about how many keys one step of a scan looks at.
	pageSize = 250
	// scanTimeout leaves time to get past a Cluster's dead nodes.
	scanTimeout = 5 * time.Second
)

// Scan implements records.DB.
func (db Records) Scan(ctx context.Context, at records.Position) (users []string, next records.Position, err error) {
	before, after, _ := strings.Cut(db.grantKey("\x00"), "\x00")
	literal := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
	keys, err := askWithin(ctx, db.conn, scanTimeout, func(ctx context.Context) (keys []string, err error) {
		if at == (records.Position{}) {
			if err := redisconn.CheckWhole(ctx, db.Redis, db.Prefix); err != nil {
				return nil, err
			}
		}
		primaries, err := redisconn.Primaries(ctx, db.Redis)
		if err != nil || at.Primary >= len(primaries) {
			return nil, err
		}
		next = at
		keys, next.Cursor, err = primaries[at.Primary].Scan(ctx, at.Cursor, literal.Replace(before)+"*"+after, pageSize).Result()
		if next.Cursor == 0 {
			next.Primary = (at.Primary + 1) % len(primaries)
		}
		return keys, err
	})
	for _, key := range keys {
		users = append(users, key[len(before):len(key)-len(after)])
	}
	return users, next, err
}
