package tokenstore

import (
	"bytes"
	"maps"
	"testing"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
)

var otherKey = bytes.Repeat([]byte{8}, 32)

func storeWithKeys(t *testing.T, r *testrig.Redis, keys ...[]byte) *Store {
	return newStore(t, r.Client, nil, func(cfg *Config) { cfg.Keys = keys })
}

// contents returns the value of each string in Redis.
func contents(t *testing.T, r *testrig.Redis) map[string]string {
	values := map[string]string{}
	for _, key := range r.Client.Keys(t.Context(), "*").Val() {
		values[key] = r.Client.Get(t.Context(), key).Val()
	}
	return values
}

func wantRefused(t *testing.T, what string, err error) {
	t.Helper()
	if !problem.Is(err, problem.GrantUnreadable) {
		t.Errorf("%s: got %v", what, err)
	}
}

func ignoreSkipped(string, error) {}

func TestAStoreThatLacksTheKeyChangesNothing(t *testing.T) {
	ctx := t.Context()
	r := testrig.RealRedis(t)
	mustPut(t, storeWithKeys(t, r, testKey), "alice", tokensOf("live", "live"))
	r.Do("SET", "harvest:grant:{plain}", `{"access_token":"a","refresh_token":"r"}`)
	before := contents(t, r)

	elsewhere := storeWithKeys(t, testrig.RealRedis(t), otherKey)
	mustPut(t, elsewhere, "bob", tokensOf("b", "b"))
	var backup bytes.Buffer
	testrig.Must(elsewhere.Export(ctx, &backup, ignoreSkipped))

	for name, keys := range map[string][][]byte{"no keys": nil, "another key": {otherKey}, "none first": {nil, otherKey}} {
		s := storeWithKeys(t, r, keys...)
		for _, user := range []string{"alice", "plain", "new"} {
			_, err := s.Put(ctx, user, tokensOf("a", "spent"))
			wantRefused(t, name+": put of "+user, err)
			for _, options := range []ImportOptions{{}, {Overwrite: true}, {DryRun: true}} {
				_, err = s.Import(ctx, map[string]Grant{user: tokensOf("a", "spent")}, options)
				wantRefused(t, name+": import of "+user, err)
			}
		}
		if keys != nil {
			err := s.Restore(ctx, bytes.NewReader(backup.Bytes()), ImportOptions{}, func(int, []string) {}, ignoreSkipped)
			wantRefused(t, name+": restore", err)
		}
		var skipped string
		rewritten, err := s.Rekey(ctx, func(user string, _ error) { skipped = user })
		if rewritten != 0 || skipped != "alice" || err != nil {
			t.Errorf("%s: rekey rewrote %d and skipped %q: %v", name, rewritten, skipped, err)
		}
		if !maps.Equal(contents(t, r), before) {
			t.Fatalf("%s: Redis has changed", name)
		}
	}
}

func TestOneUnreadableRecordIsKeptAndStopsNoOtherPut(t *testing.T) {
	r := testrig.RealRedis(t)
	s := storeWithKeys(t, r, testKey)
	mustPut(t, s, "alice", tokensOf("a", "a"))
	mustPut(t, storeWithKeys(t, r, otherKey, testKey), "rotated", tokensOf("live", "live"))
	r.Do("SET", "harvest:grant:{newer}", `{"version":2}`)
	r.Do("SET", "harvest:grant:{damaged}", `{`)
	before := contents(t, r)

	for _, user := range []string{"rotated", "newer"} {
		_, err := s.Put(t.Context(), user, tokensOf("a", "spent"))
		wantRefused(t, "put of "+user, err)
		batch := map[string]Grant{"bob": tokensOf("b", "b"), user: tokensOf("a", "spent")}
		_, err = s.Import(t.Context(), batch, ImportOptions{Overwrite: true})
		wantRefused(t, "import of "+user, err)
	}
	if !maps.Equal(contents(t, r), before) {
		t.Error("Redis has changed")
	}
	for _, user := range []string{"bob", "damaged"} {
		mustPut(t, storeWithKeys(t, r, testKey), user, tokensOf("b", "b"))
	}
}

func TestThereAreTwoWaysOnAfterAKeyIsLost(t *testing.T) {
	for name, goOn := range map[string]func(s *Store) (Status, error){
		"reconnect": func(s *Store) (Status, error) { return s.Reconnect(t.Context(), "alice", tokensOf("new", "new")) },
		"delete and put": func(s *Store) (Status, error) {
			testrig.Must(s.Delete(t.Context(), "alice"))
			return s.Put(t.Context(), "alice", tokensOf("new", "new"))
		},
	} {
		r := testrig.RealRedis(t)
		lost := storeWithKeys(t, r, testKey)
		mustPut(t, lost, "alice", tokensOf("a", "a"))
		mustPut(t, lost, "bob", tokensOf("b", "b"))

		_, err := goOn(storeWithKeys(t, r))
		wantRefused(t, name+" with no keys", err)
		status, err := goOn(storeWithKeys(t, r, otherKey))
		if err != nil || status.State != Active {
			t.Errorf("%s with a new key: got %+v, %v", name, status, err)
		}
	}
}
