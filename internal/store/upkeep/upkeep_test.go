package upkeep_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"harvest-proxy/internal/store"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/store/upkeep"
	"harvest-proxy/internal/test/storerig"
	"harvest-proxy/internal/test/testrig"
)

func sweep(t *testing.T, pod *storerig.Pod) {
	sweeper := upkeep.Sweeper{Deps: pod.Deps, Refresher: pod.Refresher, Interval: time.Minute}
	if err := sweeper.Once(t.Context()); err != nil {
		t.Error(err)
	}
	sweeper.Wait()
}

// reject makes user's grant need reauthorization since the given time ago.
func reject(t *testing.T, pod *storerig.Pod, user string, ago time.Duration) {
	_, _, err := pod.Records.Update(t.Context(), user, func(stored *records.Stored) bool {
		stored.Reject("invalid_grant", false, time.Now().Add(-ago))
		return true
	})
	if err != nil {
		t.Fatal(err)
	}
}

func TestPodsShareASweepAndRefreshEachDueGrantOnce(t *testing.T) {
	r := testrig.AnyRedis(t)
	first, second := storerig.NewPod(t, r), storerig.NewPod(t, r)
	const due = 10
	for i := range due {
		first.Put(fmt.Sprint("due", i), storerig.Tokens("old", "r", 30*time.Minute))
	}
	first.Put("fresh", storerig.Fresh("old"))
	// On a busy machine a pod may give a grant back, and leave it to the next sweep.
	testrig.Eventually(t, "every due grant is refreshed", func() bool {
		var sweeps sync.WaitGroup
		sweeps.Go(func() { sweep(t, first) })
		sweeps.Go(func() { sweep(t, second) })
		sweeps.Wait()
		for i := range due {
			if first.Stored(fmt.Sprint("due", i)).Access.Reveal() == "old" {
				return false
			}
		}
		return true
	})
	if calls := first.TokenCalls.Load() + second.TokenCalls.Load(); calls != due {
		t.Errorf("%d token calls for %d due grants", calls, due)
	}
	if active := first.Metric(`grants{state="active"}`); active != due+1 {
		t.Errorf("the gauge shows %v active grants", active)
	}
}

func TestPodThatCannotRefreshClaimsNoDueGrant(t *testing.T) {
	r := testrig.AnyRedis(t)
	unable := storerig.NewPod(t, r, func(cfg *store.Config) { cfg.Refresh = nil })
	unable.Put("alice", storerig.Tokens("old", "r", 30*time.Minute))
	sweep(t, unable)
	able := storerig.NewPod(t, r)
	sweep(t, able)
	if got := able.Stored("alice").Access.Reveal(); got != "access-1" {
		t.Errorf("alice has %q", got)
	}
}

func TestSweepRechecksARejectedGrantAfterTenIntervals(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	for _, c := range []struct {
		user      string
		ago       time.Duration
		rechecked bool
	}{{"early", 5 * time.Minute, false}, {"ready", 11 * time.Minute, true}} {
		pod.Put(c.user, storerig.Fresh(c.user))
		reject(t, pod, c.user, c.ago)
		sweep(t, pod)
		if recovered := !pod.Stored(c.user).NeedsReauth(); recovered != c.rechecked {
			t.Errorf("rejected %v ago: recovered %v", c.ago, recovered)
		}
	}
}

func TestSweeperStopsWithItsContextEvenIfItNeverHasToWait(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		sweeper := upkeep.Sweeper{Deps: pod.Deps, Refresher: pod.Refresher}
		sweeper.Run(ctx)
	}()
	select {
	case <-stopped:
	case <-time.After(time.Minute):
		t.Error("the sweep goes on")
	}
}

func TestRepairScanMakesTheIndexMatchTheRecords(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r)
	pod.Put("deleted", storerig.Fresh("d"))
	r.Do("DEL", "grant:{deleted}")
	r.Do("MSET", "grant:{added}", `{"refresh_token":"r"}`, "grant:{garbled}", "not JSON")
	repairer := upkeep.Repairer{Deps: pod.Deps}
	if err := repairer.Scan(t.Context()); err != nil {
		t.Fatal(err)
	}
	if users, _, err := pod.DB.ScanIndex(t.Context(), 0); !slices.Equal(users, []string{"added"}) {
		t.Errorf("the index has %v (%v)", users, err)
	}
	if pod.Stored("added").Provisional || pod.Stored("deleted").Provisional {
		t.Error("the changes were not adopted")
	}
	if logs := pod.Logs.String(); !strings.Contains(logs, "grants=1 unreadable=1") {
		t.Errorf("it logged %s", logs)
	}
}

func TestOnePodMakesTheRepairScanOnceIn120IntervalsAndThenHandsOver(t *testing.T) {
	r := testrig.AnyRedis(t)
	// scansIn runs a Repairer on a new pod for so many intervals, and calls meanwhile before it stops.
	scansIn := func(intervals int, meanwhile func()) int {
		pod := storerig.NewPod(t, r)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		deps := pod.Deps
		deps.Sched = &skipInterval{Time: pod.Time, interval: time.Hour, onSleep: func() {
			intervals--
			if intervals == 0 {
				meanwhile()
				cancel()
			}
		}}
		repairer := upkeep.Repairer{Deps: deps, Interval: time.Hour}
		repairer.Run(ctx)
		return strings.Count(pod.Logs.String(), "repair scan finished")
	}
	var beside int
	if got := scansIn(130, func() { beside = scansIn(2, func() {}) }); got != 2 || beside != 0 {
		t.Errorf("the pod with the lease made %d scans, and another made %d", got, beside)
	}
	if got := scansIn(2, func() {}); got != 1 {
		t.Errorf("the next pod made %d scans", got)
	}
}

// skipInterval skips the sleeps of one length, and leaves the renewal of a lease in real time.
type skipInterval struct {
	*storerig.Time
	interval time.Duration
	onSleep  func()
}

func (s *skipInterval) Wait(ctx context.Context, signal <-chan struct{}, limit time.Duration) bool {
	if limit != s.interval {
		return s.Time.Wait(ctx, signal, limit)
	}
	s.Advance(limit)
	s.onSleep()
	return false
}

func TestRekeyRewritesWhatIsUnderAnOldKeyAndSkipsWhatItCannotRead(t *testing.T) {
	r := testrig.AnyRedis(t)
	key := func(b byte) []byte { return bytes.Repeat([]byte{b}, 32) }
	for user, k := range map[string]byte{"old": 1, "new": 2, "unknown": 3} {
		storerig.NewPod(t, r, storerig.WithKeys(key(k))).Put(user, storerig.Fresh(user))
	}
	pod := storerig.NewPod(t, r, storerig.WithKeys(key(2), key(1)))
	for _, want := range []int{1, 0} {
		var skipped []string
		rewritten, err := upkeep.Rekey(t.Context(), pod.Records, func(user string, _ error) { skipped = append(skipped, user) })
		if rewritten != want || err != nil || !slices.Equal(skipped, []string{"unknown"}) {
			t.Errorf("rewrote %d and skipped %v (%v)", rewritten, skipped, err)
		}
	}
	if stored := storerig.NewPod(t, r, storerig.WithKeys(key(2))).Stored("old"); stored.Access.Reveal() != "old" {
		t.Errorf("the new key alone gives %v", stored.Err)
	}
}

// announce runs an Announcer whose deliveries end with err, until the log has the given text. It returns the events' ids.
func announce(t *testing.T, r *testrig.Redis, pod *storerig.Pod, err error, until string) (ids []string) {
	announcer := upkeep.Announcer{Deps: pod.Deps, Interval: 10 * time.Millisecond}
	announcer.Deliver = func(_ context.Context, id, _ string, _ *grant.Record) error {
		ids = append(ids, id)
		return err
	}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { announcer.Run(ctx) })
	testrig.Eventually(t, "the log has "+until, func() bool { return strings.Contains(pod.Logs.String(), until) })
	testrig.Eventually(t, "the lease is released", func() bool { return len(r.Client.Keys(ctx, "*delivering*").Val()) == 0 })
	cancel()
	running.Wait()
	return ids
}

// eventDueWithin reports whether an event is queued for the given time, and leaves it queued for the end of that time.
func eventDueWithin(t *testing.T, pod *storerig.Pod, d time.Duration) bool {
	cutoff := time.Now().Add(d)
	return len(testrig.Must(pod.DB.Claim(t.Context(), records.Events, cutoff, cutoff, 1))) > 0
}

func TestFailedEventWaitsAsLongAsItsAgeAndKeepsItsIDOnAnotherPod(t *testing.T) {
	r := testrig.AnyRedis(t)
	first, second := storerig.NewPod(t, r), storerig.NewPod(t, r)
	first.Put("alice", storerig.Fresh("a"))
	reject(t, first, "alice", 20*time.Minute)
	failed := announce(t, r, first, errors.New("refused"), "will try again")
	if eventDueWithin(t, first, 15*time.Minute) || !eventDueWithin(t, first, 25*time.Minute) {
		t.Fatal("no retry is queued for 20 minutes from now")
	}

	if err := first.DB.Move(t.Context(), records.Events, "alice", records.Immediately); err != nil {
		t.Fatal(err)
	}
	delivered := announce(t, r, second, nil, "event delivered")
	if len(failed) != 1 || !slices.Equal(failed, delivered) {
		t.Errorf("tried %v, and then %v", failed, delivered)
	}
	if !second.Stored("alice").EventDone || eventDueWithin(t, second, 1000*time.Hour) {
		t.Error("the event is still to come")
	}
}

func TestEventIsGivenUpAfterThreeDays(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r)
	pod.Put("alice", storerig.Fresh("a"))
	reject(t, pod, "alice", 73*time.Hour)
	announce(t, r, pod, errors.New("refused"), "event given up")
	if eventDueWithin(t, pod, 1000*time.Hour) {
		t.Error("the event is still to come")
	}
}

func TestExpiryOfAGrantWithNoRefreshTokenIsAnnounced(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r)
	pod.Put("alice", storerig.Tokens("a", "", -time.Minute))
	if ids := announce(t, r, pod, nil, "event delivered"); len(ids) != 1 || !pod.Stored("alice").NeedsReauth() {
		t.Errorf("delivered %v", ids)
	}
}
