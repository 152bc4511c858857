package redisdb

import (
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

const stateKey = "test:{index}:board"

func TestTheSharedStateIsReplacedOnlyIfItIsUnchanged(t *testing.T) {
	db, server := newDB(t)
	for _, row := range []struct {
		old, next string
		swapped   bool
		stored    string
	}{
		{"", "a", true, "a"},
		{"", "a", true, "a"}, // The call is sent again.
		{"", "b", false, "a"},
		{"a", "b", true, "b"},
	} {
		if swapped := testrig.Must(db.SwapSharedState(t.Context(), row.old, row.next)); swapped != row.swapped {
			t.Errorf("from %q to %q: swapped is %v", row.old, row.next, swapped)
		}
		wantValue(t, server, stateKey, row.stored)
		value, at, err := db.ReadSharedState(t.Context())
		if err != nil || value != row.stored || time.Since(at).Abs() > time.Minute {
			t.Errorf("read %q at %v with the error %v, want %q", value, at, err, row.stored)
		}
	}
}

func TestASharedStateOfTheWrongTypeCountsAsNone(t *testing.T) {
	db, server := newDB(t)
	server.Do("HSET", stateKey, "field", "value")
	if value, _, err := db.ReadSharedState(t.Context()); value != "" || err != nil {
		t.Errorf("read %q with the error %v", value, err)
	}
	testrig.Must(db.SwapSharedState(t.Context(), "", "new"))
	wantValue(t, server, stateKey, "new")
}
