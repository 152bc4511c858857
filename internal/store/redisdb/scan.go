package redisdb

import (
	"context"
	"strings"
	"time"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/records"
)

const (
	// pageSize is about how many keys one step of a scan looks at.
	pageSize = 250
	// scanTimeout leaves time to get past a Cluster's dead nodes.
	scanTimeout = 5 * time.Second
)

// globEscaper makes text match itself in a pattern of SCAN.
var globEscaper = strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)

// Scan implements records.DB. It goes through the primaries one after another.
func (db Records) Scan(ctx context.Context, at records.Position) (users []string, next records.Position, err error) {
	// These are the parts of a record's key before and after the user's name.
	prefix, suffix, _ := strings.Cut(db.grantKey("\x00"), "\x00")
	pattern := globEscaper.Replace(prefix) + "*" + suffix
	keys, err := callWithin(ctx, db.client, scanTimeout, func(ctx context.Context) (keys []string, err error) {
		keys, next, err = db.scanKeys(ctx, at, pattern)
		return keys, err
	})
	for _, key := range keys {
		users = append(users, key[len(prefix):len(key)-len(suffix)])
	}
	return users, next, err
}

func (db Records) scanKeys(ctx context.Context, at records.Position, pattern string) ([]string, records.Position, error) {
	if at == (records.Position{}) {
		if err := redisconn.CheckSlotCoverage(ctx, db.Redis, db.Prefix); err != nil {
			return nil, records.Position{}, err
		}
	}
	primaries, err := redisconn.Primaries(ctx, db.Redis)
	if err != nil || at.Primary >= len(primaries) {
		// If the Cluster has lost a primary since the last step, the scan ends here.
		return nil, records.Position{}, err
	}
	keys, cursor, err := primaries[at.Primary].Scan(ctx, at.Cursor, pattern, pageSize).Result()
	next := records.Position{Primary: at.Primary, Cursor: cursor}
	if cursor == 0 {
		// After the last primary comes the zero Position, which ends the scan.
		next.Primary = (at.Primary + 1) % len(primaries)
	}
	return keys, next, err
}
