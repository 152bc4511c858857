package records_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/test/storerig"
	"harvest-proxy/internal/test/testrig"
)

// scanned is how many grants these tests scan, which is several pages.
const scanned = 1500

func plantGrants(t *testing.T, client redis.Cmdable) {
	pipe := client.Pipeline()
	for i := range scanned {
		pipe.Set(t.Context(), fmt.Sprintf("grant:{user%d}", i), `{"access_token":"a"}`, 0)
	}
	testrig.Must(pipe.Exec(t.Context()))
}

// scanWith scans, and calls afterPage with the number of each page that has grants, from 1. It returns the users.
func scanWith(t *testing.T, pod *storerig.Pod, afterPage func(n int)) (users []string, err error) {
	pages := 0
	err = pod.Records.EachPageOnce(t.Context(), func(page []*records.Stored) error {
		for _, stored := range page {
			users = append(users, stored.User)
		}
		if len(page) > 0 {
			pages++
			afterPage(pages)
		}
		return nil
	})
	return users, err
}

// wantWholeScan checks that a scan finds each grant once, though disturb runs after its second page.
func wantWholeScan(t *testing.T, pod *storerig.Pod, disturb func()) {
	t.Helper()
	users, err := scanWith(t, pod, func(n int) {
		if n == 2 {
			disturb()
		}
	})
	visits := len(users)
	slices.Sort(users)
	if distinct := len(slices.Compact(users)); err != nil || visits != scanned || distinct != scanned {
		t.Errorf("got %d visits of %d users, want %d: %v", visits, distinct, scanned, err)
	}
}

func podOn(t *testing.T, r *testrig.Redis, client redis.UniversalClient) *storerig.Pod {
	t.Cleanup(func() { _ = client.Close() })
	return storerig.NewPod(t, r, func(cfg *store.Config) { cfg.DB = redisdb.New(redisdb.Config{Redis: client}) })
}

func TestAScanIsWholeAcrossARestart(t *testing.T) {
	for name, config := range map[string]string{
		"with INFO":    "",
		"INFO denied":  "user default on nopass ~* +@all -info",
		"INFO unknown": `rename-command INFO ""`,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.RealRedis(t, config)
			plantGrants(t, r.Client)
			r.Do("SAVE")
			pod := storerig.NewPod(t, r)
			wantWholeScan(t, pod, func() {})
			if logs := pod.Logs.String(); logs != "" {
				t.Errorf("an undisturbed scan logged %s", logs)
			}
			wantWholeScan(t, pod, func() {
				r.Kill()
				r.Restart()
			})
		})
	}
}

func TestAScanWaitsForRedisButNotForEver(t *testing.T) {
	t.Parallel()
	r := testrig.RealRedis(t)
	plantGrants(t, r.Client)
	pod := storerig.NewPod(t, r)
	pod.Time.OnSleep = func() { pod.DB.FailReads.Store(false) }
	wantWholeScan(t, pod, func() { pod.DB.FailReads.Store(true) })

	pod.Time.OnSleep = func() {}
	_, err := scanWith(t, pod, func(int) { pod.DB.FailReads.Store(true) })
	if !records.Unavailable(err) {
		t.Errorf("got %v", err)
	}
}

func TestAScanFailsIfRedisLosesItsData(t *testing.T) {
	for name, lose := range map[string]func(*testrig.Redis){
		"restart": func(r *testrig.Redis) {
			r.Kill()
			r.Restart()
		},
		"flush": func(r *testrig.Redis) { r.Do("FLUSHALL") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := testrig.RealRedis(t)
			plantGrants(t, r.Client)
			users, err := scanWith(t, storerig.NewPod(t, r), func(int) { lose(r) })
			if err == nil || !strings.Contains(err.Error(), "lost data") {
				t.Errorf("got %d users and %v", len(users), err)
			}
		})
	}
}

func TestAScanGivesUpOnALoadBalancerThatKeepsSwitching(t *testing.T) {
	t.Parallel()
	servers := []*testrig.Redis{testrig.RealRedis(t), testrig.RealRedis(t)}
	for _, server := range servers {
		plantGrants(t, server.Client)
	}
	relay := testrig.NewRelay(t, servers[0].Addr)
	pod := podOn(t, servers[0], redis.NewClient(&redis.Options{Addr: relay.Addr}))
	current := 0
	switchOver := func() {
		previous := servers[current]
		current = 1 - current
		relay.Point(servers[current].Addr)
		previous.Do("CLIENT", "KILL", "TYPE", "normal")
	}
	wantWholeScan(t, pod, switchOver)

	err := pod.Records.EachPage(t.Context(), func([]*records.Stored) error {
		switchOver()
		return nil
	})
	if !errors.Is(err, records.ErrScanInterrupted) {
		t.Errorf("got %v", err)
	}
}

// A splitDB sends its first read of records to another server.
type splitDB struct {
	store.DB
	other store.DB
	reads int
}

func (db *splitDB) Read(ctx context.Context, users ...string) ([]records.Value, error) {
	db.reads++
	if db.reads == 1 {
		return db.other.Read(ctx, users...)
	}
	return db.DB.Read(ctx, users...)
}

func TestAScanDoesNotTakeAReadFromAnotherServerForDeletions(t *testing.T) {
	t.Parallel()
	r := testrig.RealRedis(t)
	plantGrants(t, r.Client)
	empty := redisdb.New(redisdb.Config{Redis: testrig.RealRedis(t).Client})
	pod := storerig.NewPod(t, r, func(cfg *store.Config) { cfg.DB = &splitDB{DB: cfg.DB, other: empty} })
	wantWholeScan(t, pod, func() {})
}

func TestDeletedAndEmptyRecordsDoNotDisturbAScan(t *testing.T) {
	t.Parallel()
	r := testrig.RealRedis(t)
	r.Do("SET", "grant:{empty}", "")
	plantGrants(t, r.Client)
	pod := storerig.NewPod(t, r)
	err := pod.Records.EachPage(t.Context(), func(page []*records.Stored) error {
		if len(page) > 0 {
			testrig.Must(pod.Editor.Delete(t.Context(), page[0].User))
		}
		return nil
	})
	if err != nil {
		t.Error(err)
	}
}

func TestAScanIsWholeAcrossASentinelFailover(t *testing.T) {
	if testing.Short() {
		t.Skip("sentinels take seconds to agree")
	}
	t.Parallel()
	servers, url := testrig.Sentinels(t)
	plantGrants(t, servers[0].Client)
	for _, replica := range servers[1:] {
		testrig.Eventually(t, "the replica has the grants", func() bool {
			return replica.Client.DBSize(t.Context()).Val() == scanned
		})
	}
	pod := podOn(t, servers[0], redis.NewFailoverClient(testrig.Must(redis.ParseFailoverURL(url))))
	wantWholeScan(t, pod, servers[0].Kill)
}

func TestAScanIsWholeWhileAClusterChanges(t *testing.T) {
	if testing.Short() {
		t.Skip("a Cluster takes seconds to form")
	}
	t.Parallel()
	primaries, url := testrig.Cluster(t)
	client := redis.NewClusterClient(testrig.Must(redis.ParseClusterURL(url)))
	pod := podOn(t, primaries[0], client)
	plantGrants(t, client)

	// The scan has left the first primary when a grant moves there from the last.
	moved := false
	found := map[string]bool{}
	var at records.Position
	for ended := false; !ended; ended = at == (records.Position{}) {
		page, next, err := pod.Records.Scan(t.Context(), at)
		if err != nil {
			t.Fatal(err)
		}
		for _, stored := range page {
			found[stored.User] = true
		}
		at = next
		if at.Primary == 1 && !moved {
			moved = true
			moveOneSlot(t, primaries, primaries[2], primaries[0])
		}
	}
	if len(found) != scanned {
		t.Errorf("after a slot moved, got %d users of %d", len(found), scanned)
	}

	// The first primary has more than one page of keys, so it dies in the middle of its part.
	users, err := scanWith(t, pod, func(n int) {
		if n == 1 {
			primaries[0].Kill()
		}
	})
	if err != nil || len(users) != scanned {
		t.Errorf("after a failover, got %d users of %d: %v", len(users), scanned, err)
	}
}

// moveOneSlot moves a slot that has keys from one of the primaries to another.
func moveOneSlot(t *testing.T, primaries []*testrig.Redis, from, to *testrig.Redis) {
	ctx := t.Context()
	slotNumber := int(from.Client.ClusterKeySlot(ctx, from.Client.RandomKey(ctx).Val()).Val())
	slot := strconv.Itoa(slotNumber)
	toID := to.Client.ClusterMyID(ctx).Val()
	to.Do("CLUSTER", "SETSLOT", slot, "IMPORTING", from.Client.ClusterMyID(ctx).Val())
	from.Do("CLUSTER", "SETSLOT", slot, "MIGRATING", toID)
	for _, key := range from.Client.ClusterGetKeysInSlot(ctx, slotNumber, scanned).Val() {
		from.Do("MIGRATE", "127.0.0.1", to.Port, key, "0", "5000")
	}
	for _, node := range primaries {
		node.Do("CLUSTER", "SETSLOT", slot, "NODE", toID)
	}
}
