package redisdb

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/store/records"
)

// pageSize is about how many keys one step of a scan looks at.
const pageSize = 250

// Scan implements records.DB.
func (db *DB) Scan(ctx context.Context, at records.Position) (users []string, next records.Position, err error) {
	before, after, _ := strings.Cut(db.grantKey("\x00"), "\x00")
	literal := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
	keys, err := ask(ctx, db, func(ctx context.Context) (keys []string, err error) {
		primaries, err := db.primaries(ctx)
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

// primaries returns the servers that hold the keys, in a stable order.
func (db *DB) primaries(ctx context.Context) ([]redis.Cmdable, error) {
	cluster, ok := db.Redis.(*redis.ClusterClient)
	if !ok {
		return []redis.Cmdable{db.Redis}, nil
	}
	var mu sync.Mutex
	byAddress := map[string]redis.Cmdable{}
	err := cluster.ForEachMaster(ctx, func(_ context.Context, node *redis.Client) error {
		mu.Lock()
		defer mu.Unlock()
		byAddress[node.Options().Addr] = node
		return nil
	})
	var nodes []redis.Cmdable
	for _, address := range slices.Sorted(maps.Keys(byAddress)) {
		nodes = append(nodes, byAddress[address])
	}
	return nodes, err
}
