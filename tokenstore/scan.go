package tokenstore

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"
	"sync"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/problem"
	"harvest-proxy/internal/username"
)

// pageSize is about how many keys one step of a scan looks at.
const pageSize = 250

// A position is how far a scan has come. The zero position is both its start and its end.
type position struct {
	primary int
	cursor  uint64
}

// found is a record met by a scan, or why it cannot be read.
type found struct {
	user string
	stored
	err error
}

// eachPage visits every record, holding only a page of them at a time.
func (s *Store) eachPage(ctx context.Context, visit func([]found) error) error {
	var at position
	for {
		page, next, err := s.scan(ctx, at)
		if err == nil {
			err = visit(page)
		}
		if at = next; err != nil || at == (position{}) {
			return err
		}
	}
}

// scan takes one step through the records.
func (s *Store) scan(ctx context.Context, at position) (page []found, next position, err error) {
	before, after, _ := strings.Cut(s.grantKey("\x00"), "\x00")
	literal := strings.NewReplacer(`\`, `\\`, "*", `\*`, "?", `\?`, "[", `\[`)
	keys, err := ask(ctx, s, func(ctx context.Context) (keys []string, err error) {
		primaries, err := s.primaries(ctx)
		if err != nil || at.primary >= len(primaries) {
			return nil, err
		}
		next = at
		keys, next.cursor, err = primaries[at.primary].Scan(ctx, at.cursor, literal.Replace(before)+"*"+after, pageSize).Result()
		if next.cursor == 0 {
			next.primary = (at.primary + 1) % len(primaries)
		}
		return keys, err
	})
	if err != nil {
		return nil, at, err
	}
	var users []string
	for _, key := range keys {
		if user := key[len(before) : len(key)-len(after)]; username.Valid(user) {
			users = append(users, user)
		}
	}
	values, err := s.getAll(ctx, users)
	for i, value := range values {
		f := found{user: users[i], err: s.explain(value.Err())}
		if f.err == nil {
			f.stored, f.err = s.decode(f.user, value.Val())
		}
		if !problem.Is(f.err, problem.NotConnected) {
			page = append(page, f)
		}
	}
	return page, next, err
}

// getAll fetches the users' records in one round trip. A missing or mistyped
// key is an error of its own command only.
func (s *Store) getAll(ctx context.Context, users []string) ([]*redis.StringCmd, error) {
	return ask(ctx, s, func(ctx context.Context) ([]*redis.StringCmd, error) {
		pipe := s.cfg.Redis.Pipeline()
		values := make([]*redis.StringCmd, len(users))
		for i, user := range users {
			values[i] = pipe.Get(ctx, s.grantKey(user))
		}
		// Exec's error is only the first of the commands' own.
		_, _ = pipe.Exec(ctx)
		for _, value := range values {
			if err := value.Err(); err != nil && !errors.Is(err, redis.Nil) && !redis.HasErrorPrefix(err, "WRONGTYPE") {
				return nil, err
			}
		}
		return values, nil
	})
}

// primaries returns the servers that hold the keys, in a stable order.
func (s *Store) primaries(ctx context.Context) ([]redis.Cmdable, error) {
	cluster, ok := s.cfg.Redis.(*redis.ClusterClient)
	if !ok {
		return []redis.Cmdable{s.cfg.Redis}, nil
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
