package cache_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/test/storerig"
	"harvest-proxy/internal/test/testrig"
)

func TestCheckWritesManyGrantsBackInAFewRoundTrips(t *testing.T) {
	const grants = 200
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r)
	for i := range grants {
		pod.Put(fmt.Sprint("user", i), storerig.Fresh("a"))
	}
	r.Do("FLUSHALL")
	pod.DB.Reads.Store(0)
	err := errors.Join(pod.Cache.Check(t.Context(), pod.Cache.Users(), false))
	// One at a time, each write-back would take two reads.
	if n, _ := pod.Cache.TakeWriteBacks(); err != nil || n != grants || pod.DB.Reads.Load() > grants/2 {
		t.Errorf("%d write-backs took %d reads (%v)", n, pod.DB.Reads.Load(), err)
	}
}

func TestARecordUnderAnotherKeyIsReplacedOnlyIfItComesFromThePast(t *testing.T) {
	ownKey, otherKey := bytes.Repeat([]byte{1}, 32), bytes.Repeat([]byte{2}, 32)
	otherCodec := testrig.Must(grant.NewCodec([][]byte{otherKey}))
	r := testrig.AnyRedis(t)
	for _, c := range []struct {
		name string
		// stored is how many refreshes Redis's state has had. The pod's has had one.
		stored    int
		afterLoss bool
		replaced  bool
		onlyCopy  bool
	}{
		{name: "earlier tokens", stored: 0, replaced: true},
		{name: "the same tokens, after a loss", stored: 1, afterLoss: true, replaced: true},
		{name: "the same tokens, as when a new key has not arrived yet", stored: 1, onlyCopy: true},
		{name: "later tokens", stored: 2},
		{name: "later tokens, after a loss", stored: 2, afterLoss: true},
	} {
		t.Run(c.name, func(t *testing.T) {
			r.Do("FLUSHALL")
			pod := storerig.NewPod(t, r, storerig.WithKeys(ownKey))
			states := []*grant.Record{pod.Put("alice", storerig.Fresh("spent"))}
			states = append(states, testrig.Must(pod.Tokens.Refresh(t.Context(), "alice", false)))
			states = append(states, refreshed(states[1]))
			raw := testrig.Must(otherCodec.Encode("alice", states[c.stored]))
			r.Do("MSET", "grant:{alice}", raw.Record.Reveal(), "history:{alice}", raw.History)

			if err := errors.Join(pod.Cache.Check(t.Context(), []string{"alice"}, c.afterLoss)); err != nil {
				t.Fatal(err)
			}
			stored := pod.Stored("alice")
			if replaced := stored.Err == nil && stored.SameTokens(states[1].Tokens); replaced != c.replaced || !replaced && stored.Raw != raw {
				t.Errorf("replaced: %v", replaced)
			}
			if onlyCopy := slices.Equal(pod.Cache.OnlyReadableCopies(), []string{"alice"}); onlyCopy != c.onlyCopy {
				t.Errorf("only readable copy: %v", onlyCopy)
			}
			if err := pod.Close(t.Context()); (err != nil) != c.onlyCopy {
				t.Errorf("closing gives %v", err)
			}
		})
	}
}

func TestSpentTokensImportedUnderAnotherKeyIntoAnEmptyRedisAreReplaced(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r, storerig.WithKeys(bytes.Repeat([]byte{1}, 32)))
	pod.Put("alice", storerig.Fresh("spent"))
	testrig.Must(pod.Tokens.Refresh(t.Context(), "alice", false))
	r.Do("FLUSHALL")
	storerig.NewPod(t, r, storerig.WithKeys(bytes.Repeat([]byte{2}, 32))).Put("alice", storerig.Fresh("spent"))

	err := errors.Join(pod.Cache.Check(t.Context(), []string{"alice"}, false))
	if got := pod.Stored("alice").Access.Reveal(); err != nil || got != "access-1" {
		t.Errorf("Redis has %q (%v)", got, err)
	}
}
