package sim

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"harvest-proxy/internal/base/secret"
	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/lease"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/redisdb"
	"harvest-proxy/internal/test/testrig"
)

// TestMemoryAndRedisKeepOneContract makes the same random calls to both, from few
// enough values that they often collide, and wants the same results.
func TestMemoryAndRedisKeepOneContract(t *testing.T) {
	if testing.Short() {
		t.Skip("this test takes seconds")
	}
	ctx, l := t.Context(), &loop{random: rand.New(rand.NewPCG(1, 0))}
	memory, redis := NewMemory(time.Now), redisdb.New(redisdb.Config{Redis: testrig.RealRedis(t).Client, Prefix: "harvest:"})
	users := []string{"ann", "ben", "cat"}
	moment := func() time.Time { return epoch.Add(l.between(0, 3*time.Millisecond)) }
	anyTime := func() time.Time { return pick(l, time.Time{}, records.Immediately, moment(), moment()) }
	change := func(user string) records.Change {
		raw := func() grant.Raw {
			return grant.Raw{Record: secret.New(pick(l, "", "a", "b")), History: pick(l, "x", "y")}
		}
		return records.Change{User: user, Old: pick(l, raw(), memory.raw(user)), New: raw(), Durable: l.chance(0.5)}
	}
	sorted := func(users []string) []string { return slices.Sorted(slices.Values(users)) }

	outcomes := map[string]map[string]bool{}
	for step := range 5000 {
		user, q := pick(l, users...), pick(l, records.Due, records.Rechecks, records.Events)
		job, owner := pick(l, lease.Repair, lease.Job{User: user}, lease.Job{User: user, Event: true}), pick(l, "one", "two")
		changes, at, until, limit := []records.Change{change("ann"), change("ben")}, moment(), moment(), 1+l.random.IntN(3)
		entry := records.IndexEntry{User: user}
		if entry.State = pick(l, "", grant.Active, grant.RefreshFailing, grant.NeedsReauthorization); entry.State != "" {
			entry.Due, entry.Recheck, entry.Event = anyTime(), anyTime(), anyTime()
		} else {
			entry.Deleted = pick(l, time.Time{}, moment())
		}
		old, next := pick(l, "", "p", "q"), pick(l, "p", "q")
		calls := []struct {
			name string
			on   func(store.DB) string
		}{
			{"Read", func(db store.DB) (text string) {
				for _, v := range testrig.Must(db.Read(ctx, users[:limit]...)) {
					text += fmt.Sprintln(v.Raw.Record.Reveal(), v.Raw.History, v.Leased, v.Err, time.Since(v.At).Abs() < time.Minute)
				}
				return text
			}},
			{"Swap", func(db store.DB) string { return fmt.Sprint(db.Swap(ctx, changes[limit%2])) }},
			{"SwapAll", func(db store.DB) string { return fmt.Sprint(db.SwapAll(ctx, changes)) }},
			{"Delete", func(db store.DB) string { return fmt.Sprint(db.Delete(ctx, user, next)) }},
			{"DeleteAll", func(db store.DB) string {
				return fmt.Sprint(db.DeleteAll(ctx, []records.Deletion{{User: user, History: next}, {User: "cat", History: next}}))
			}},
			{"Scan", func(db store.DB) string {
				users, at, err := db.Scan(ctx, records.Position{})
				return fmt.Sprint(sorted(users), at, err)
			}},
			{"UpdateIndex", func(db store.DB) string {
				return fmt.Sprint(db.UpdateIndex(ctx, []records.IndexEntry{entry}), fmt.Sprint(db.Count(ctx)))
			}},
			{"Claim", func(db store.DB) string { return fmt.Sprint(db.Claim(ctx, q, at, until, limit)) }},
			{"Move", func(db store.DB) string {
				return fmt.Sprint(db.Move(ctx, q, user, until), fmt.Sprint(db.Claim(ctx, q, at, at, 3)))
			}},
			{"HastenRechecks", func(db store.DB) string {
				return fmt.Sprint(db.HastenRechecks(ctx), fmt.Sprint(db.Claim(ctx, records.Rechecks, records.Immediately, at, limit)))
			}},
			{"ScanIndex", func(db store.DB) string {
				users, cursor, err := db.ScanIndex(ctx, 0)
				return fmt.Sprint(sorted(users), cursor, err)
			}},
			{"ListDeletions", func(db store.DB) string { return fmt.Sprint(db.ListDeletions(ctx)) }},
			{"AcquireLease", func(db store.DB) string { return fmt.Sprint(db.AcquireLease(ctx, job, owner, time.Hour)) }},
			{"ReleaseLease", func(db store.DB) string {
				return fmt.Sprint(db.ReleaseLease(ctx, job, owner), testrig.Must(db.Read(ctx, user))[0].Leased)
			}},
			{"SwapSharedState", func(db store.DB) string { return fmt.Sprint(db.SwapSharedState(ctx, old, next)) }},
			{"ReadSharedState", func(db store.DB) string {
				value, at, err := db.ReadSharedState(ctx)
				return fmt.Sprint(value, time.Since(at).Abs() < time.Minute, err)
			}},
		}
		call := pick(l, calls...)
		want, got := call.on(redis), call.on(memory)
		if got != want {
			t.Fatalf("step %d, %s: Redis gives %s, and Memory %s", step, call.name, want, got)
		}
		if outcomes[call.name] == nil {
			outcomes[call.name] = map[string]bool{}
		}
		outcomes[call.name][got] = true
	}
	for name, seen := range outcomes {
		if len(seen) < 2 {
			t.Errorf("%s always gave %v, which compares nothing", name, seen)
		}
	}

	for _, db := range []store.DB{memory, redis} {
		job := lease.Job{User: "brief"}
		testrig.Must(db.AcquireLease(ctx, job, "one", 20*time.Millisecond))
		testrig.Eventually(t, "the lease runs out", func() bool { return testrig.Must(db.AcquireLease(ctx, job, "two", time.Hour)) == lease.Acquired })
	}
}
