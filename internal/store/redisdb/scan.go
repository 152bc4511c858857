package redisdb

import (
	"context"
	"errors"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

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

// A scanStep is the result of one step of a scan.
type scanStep struct {
	keys []string
	next records.Position
	// interrupted means that the step's position is no longer valid, though no call to Redis has failed.
	interrupted bool
}

// Scan implements records.DB. It goes through the primaries one after another.
func (db Records) Scan(ctx context.Context, at records.Position) (users []string, next records.Position, err error) {
	// These are the parts of a record's key before and after the user's name.
	prefix, suffix, _ := strings.Cut(db.grantKey("\x00"), "\x00")
	pattern := globEscaper.Replace(prefix) + "*" + suffix
	step, err := callWithin(ctx, db.client, scanTimeout, func(ctx context.Context) (scanStep, error) {
		return db.scanKeys(ctx, at, pattern)
	})
	if step.interrupted {
		return nil, at, records.ErrScanInterrupted
	}
	for _, key := range step.keys {
		users = append(users, key[len(prefix):len(key)-len(suffix)])
	}
	return users, step.next, err
}

func (db Records) scanKeys(ctx context.Context, at records.Position, pattern string) (scanStep, error) {
	if at.Primary == 0 && at.Cursor == 0 {
		if err := redisconn.CheckSlotCoverage(ctx, db.Redis, db.Prefix); err != nil {
			return scanStep{}, err
		}
	}
	primaries, err := redisconn.Primaries(ctx, db.Redis)
	if err != nil {
		return scanStep{}, err
	}
	layout := redisconn.Layout(primaries)
	slotsMoved := at.Layout != "" && at.Layout != layout
	if slotsMoved || at.Primary >= len(primaries) {
		// Keys may have moved to a primary that the scan has already been through.
		return scanStep{interrupted: true}, nil
	}

	cursor := redisconn.ScanCursor{Cursor: at.Cursor, Process: at.Process}
	keys, cursor, err := primaries[at.Primary].ScanKeys(ctx, cursor, db.Prefix, pattern, pageSize)
	if errors.Is(err, redisconn.ErrOtherProcess) {
		return scanStep{interrupted: true}, nil
	}
	if err != nil {
		if cluster, ok := db.Redis.(*redis.ClusterClient); ok {
			// A call that goes straight to a node does not tell the client that the node has been replaced.
			cluster.ReloadState(ctx)
		}
		return scanStep{}, err
	}

	// After the last primary comes the zero Position, which ends the scan.
	var next records.Position
	switch {
	case cursor.Cursor != 0:
		next = records.Position{Primary: at.Primary, Cursor: cursor.Cursor, Process: cursor.Process, Layout: layout}
	case at.Primary+1 < len(primaries):
		next = records.Position{Primary: at.Primary + 1, Layout: layout}
	}
	return scanStep{keys: keys, next: next}, nil
}
