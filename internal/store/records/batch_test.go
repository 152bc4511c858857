package records_test

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/base/redisconn"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/sched"
)

const roundTrip = 50 * time.Millisecond

// A distantDB counts its round trips. A user's first letter names their shard, and the shard "d" is down.
type distantDB struct {
	records.DB
	roundTrips atomic.Int64
}

func (db *distantDB) Shard(_ context.Context, user string) (string, error) { return user[:1], nil }

func (db *distantDB) call(user string) error {
	db.roundTrips.Add(1)
	if strings.HasPrefix(user, "d") {
		time.Sleep(time.Second)
		return records.ErrUnavailable
	}
	time.Sleep(roundTrip)
	return nil
}

func (db *distantDB) Read(_ context.Context, users ...string) (values []records.Value, err error) {
	for _, user := range users {
		values = append(values, records.Value{Raw: grant.Raw{History: user}})
	}
	return values, db.call(users[0])
}

func (db *distantDB) Swap(ctx context.Context, change records.Change) (bool, error) {
	result := db.SwapAll(ctx, []records.Change{change})[0]
	return result.Written, result.Err
}

// SwapAll takes only durable changes, so that a test can tell the results apart.
func (db *distantDB) SwapAll(_ context.Context, changes []records.Change) (results []records.WriteResult) {
	err := db.call(changes[0].User)
	for _, change := range changes {
		results = append(results, records.WriteResult{Written: change.Durable, Err: err})
	}
	return results
}

func (db *distantDB) UpdateIndex(_ context.Context, entries []records.IndexEntry) error {
	return db.call(entries[0].User)
}

func TestACrowdSharesAFewRoundTripsAndEachCallGetsItsOwnResult(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		distant := &distantDB{}
		db := records.Batched(distant, sched.Real{})
		var crowd sync.WaitGroup
		for i := range 500 {
			crowd.Go(func() {
				user := fmt.Sprint("user", i)
				values, readErr := db.Read(t.Context(), user)
				swapped, swapErr := db.Swap(t.Context(), records.Change{User: user, Durable: i%2 == 0})
				indexErr := db.UpdateIndex(t.Context(), []records.IndexEntry{{User: user}})
				if readErr != nil || swapErr != nil || indexErr != nil || values[0].Raw.History != user || swapped != (i%2 == 0) {
					t.Errorf("%s got %v, %v and the errors %v, %v, %v", user, values, swapped, readErr, swapErr, indexErr)
				}
			})
		}
		crowd.Wait()
		if n := distant.roundTrips.Load(); n > 10 {
			t.Errorf("%d round trips", n)
		}
	})
}

func TestAShardThatIsDownHoldsUpOnlyItsOwnUsersAndThemOnlyOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := records.Batched(&distantDB{}, sched.Real{})
		began := time.Now()
		var crowd sync.WaitGroup
		for _, user := range []string{"dave", "dora", "alice", "anna"} {
			crowd.Go(func() {
				_, err := db.Read(t.Context(), user)
				took := time.Since(began)
				down := user[0] == 'd'
				if down && (took != time.Second || !records.Unavailable(err)) || !down && (took > 2*roundTrip || err != nil) {
					t.Errorf("after %v, %s got %v", took, user, err)
				}
			})
			synctest.Wait()
		}
		crowd.Wait()
	})
}

func TestACallWithPriorityWaitsBehindNoOther(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		db := records.Batched(&distantDB{}, sched.Real{})
		calls := []func(context.Context){
			func(ctx context.Context) { _, _ = db.Read(ctx, "alice") },
			func(ctx context.Context) { _, _ = db.Swap(ctx, records.Change{User: "alice"}) },
			func(ctx context.Context) { _ = db.UpdateIndex(ctx, []records.IndexEntry{{User: "alice"}}) },
		}
		for i, call := range calls {
			go call(t.Context())
			synctest.Wait()
			began := time.Now()
			call(redisconn.WithPriority(t.Context()))
			if took := time.Since(began); took != roundTrip {
				t.Errorf("call %d took %v", i, took)
			}
		}
	})
}
