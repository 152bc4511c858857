package records_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/records"
	"harvest-proxy/internal/test/storerig"
	"harvest-proxy/internal/test/testrig"
)

func twoPods(t *testing.T) (r *testrig.Redis, pod, other *storerig.Pod) {
	r = testrig.AnyRedis(t)
	return r, storerig.NewPod(t, r), storerig.NewPod(t, r)
}

func countFailure(stored *records.Stored) bool {
	stored.Failures++
	return true
}

func setAccount(stored *records.Stored) bool {
	stored.Account = "1"
	return true
}

func TestUpdateEditsAgainAfterAConflictAndLosesNeitherWrite(t *testing.T) {
	_, pod, other := twoPods(t)
	pod.Put("alice", storerig.Fresh("a"))
	pod.DB.BeforeWrite = sync.OnceFunc(func() { _, _, _ = other.Records.Update(t.Context(), "alice", countFailure) })
	_, changed, err := pod.Records.Update(t.Context(), "alice", setAccount)
	if stored := other.Stored("alice"); err != nil || !changed || stored.Failures != 1 || stored.Account != "1" {
		t.Errorf("got %+v, %v, %v", stored, changed, err)
	}
}

func TestUpdateGivesUpOnARecordThatKeepsChanging(t *testing.T) {
	_, pod, other := twoPods(t)
	pod.Put("alice", storerig.Fresh("a"))
	pod.DB.BeforeWrite = func() { _, _, _ = other.Records.Update(t.Context(), "alice", countFailure) }
	_, changed, err := pod.Records.Update(t.Context(), "alice", setAccount)
	if changed || !records.Unavailable(err) || other.Stored("alice").Account != "" {
		t.Errorf("got %v, %v", changed, err)
	}
}

func TestUpdateNeitherCreatesARecordNorReplacesAnUnreadableOne(t *testing.T) {
	r, pod, _ := twoPods(t)
	r.Do("SET", "grant:{garbled}", "not JSON")
	for user, want := range map[string]problem.Code{"unknown": problem.NotConnected, "garbled": problem.GrantUnreadable} {
		before := pod.Stored(user).Raw
		_, changed, err := pod.Records.Update(t.Context(), user, countFailure)
		if changed || !problem.Is(err, want) || pod.Stored(user).Raw != before {
			t.Errorf("%s: got %v, %v", user, changed, err)
		}
	}
}

func TestUpsertAllReportsExactlyTheUsersThatItStores(t *testing.T) {
	_, pod, other := twoPods(t)
	users := []string{"alice", "bob", "carol"}
	for _, user := range users {
		pod.Put(user, storerig.Fresh(user))
	}
	allButCarol := func(stored *records.Stored) bool { return stored.User != "carol" && countFailure(stored) }
	want := func(step string, dryRun bool, changed []string, wantErr error, failures ...int) {
		t.Helper()
		got, err := pod.Records.UpsertAll(t.Context(), users, dryRun, allButCarol)
		if !slices.Equal(got, changed) || !errors.Is(err, wantErr) {
			t.Errorf("%s: got %v, %v", step, got, err)
		}
		for i, user := range users {
			if got := other.Stored(user).Failures; got != failures[i] {
				t.Errorf("%s: %s was edited %d times, want %d", step, user, got, failures[i])
			}
		}
	}
	want("dry run", true, users[:2], nil, 0, 0, 0)

	pod.DB.BeforeWrite = sync.OnceFunc(func() {
		for range 2 {
			_, _, _ = other.Records.Update(t.Context(), "bob", countFailure)
		}
	})
	want("conflict", false, users[:2], nil, 1, 3, 0)
	if counts := testrig.Must(pod.DB.Count(t.Context())); counts.Failing != 2 {
		t.Errorf("the index has %+v", counts)
	}

	pod.DB.FailWrites.Store(true)
	want("outage", false, nil, records.ErrUnavailable, 1, 3, 0)
}

func TestWriteIfLaterNeverReplacesALaterState(t *testing.T) {
	r, pod, _ := twoPods(t)
	first := pod.Put("alice", storerig.Fresh("first"))
	second := pod.Put("alice", storerig.Fresh("second"))
	for _, unconfirmed := range []bool{false, true} {
		stored, earlier, err := pod.Records.WriteIfLater(t.Context(), "alice", first, unconfirmed)
		if err != nil || earlier != nil || !stored.SameTokens(second.Tokens) {
			t.Errorf("an earlier state was written: %+v, %v", stored, err)
		}
	}

	r.Do("FLUSHALL")
	for _, cached := range []*grant.Record{first, second} {
		before := pod.Stored("alice")
		_, earlier, err := pod.Records.WriteIfLater(t.Context(), "alice", cached, false)
		if err != nil || earlier == nil || *earlier != before.Record || !pod.Stored("alice").SameTokens(cached.Tokens) {
			t.Errorf("a later state was not written: %+v, %v", earlier, err)
		}
	}

	deletion, existed, err := pod.Records.Delete(t.Context(), "alice")
	if err != nil || !existed || !deletion.History.Deleted {
		t.Fatalf("got %+v, %v, %v", deletion, existed, err)
	}
	if stored, _, err := pod.Records.WriteIfLater(t.Context(), "alice", second, true); err != nil || !stored.Empty() {
		t.Errorf("the deletion was undone (%v)", err)
	}
}

func TestWriteIfLaterRepeatsOnlyAWriteThatIsUnconfirmed(t *testing.T) {
	_, pod, _ := twoPods(t)
	cached := pod.Put("alice", storerig.Fresh("a"))
	for _, unconfirmed := range []bool{false, true} {
		var wrote bool
		pod.DB.BeforeWrite = func() { wrote = true }
		if _, _, err := pod.Records.WriteIfLater(t.Context(), "alice", cached, unconfirmed); err != nil || wrote != unconfirmed {
			t.Errorf("unconfirmed %v: wrote %v, %v", unconfirmed, wrote, err)
		}
	}
}

func TestEachGrantIsQueuedForWhatItNeedsNext(t *testing.T) {
	r, pod, _ := twoPods(t)
	pod.Put("fresh", storerig.Tokens("a", "r", 10*time.Hour))
	pod.Put("no-access-token", storerig.Tokens("", "r", 0))
	pod.Put("no-refresh-token", storerig.Tokens("a", "", 10*time.Hour))
	pod.Put("rejected", storerig.Fresh("a"))
	_, _, _ = pod.Records.Update(t.Context(), "rejected", func(stored *records.Stored) bool {
		stored.Reject("invalid_grant", false, time.Now())
		return true
	})
	pod.Put("deleted", storerig.Fresh("a"))
	testrig.Must(pod.Editor.Delete(t.Context(), "deleted"))

	for _, c := range []struct {
		queue  records.Queue
		within time.Duration
		want   string
	}{
		{records.Due, 8*time.Hour + 59*time.Minute, "no-access-token"},
		{records.Due, 9*time.Hour + 7*time.Minute, "no-access-token fresh"},
		{records.Due, 1000 * time.Hour, "no-access-token fresh no-refresh-token"},
		{records.Events, 0, "rejected"},
		{records.Events, 10 * time.Hour, "rejected no-refresh-token"},
		{records.Rechecks, 1000 * time.Hour, "rejected"},
	} {
		cutoff := time.Now().Add(c.within + time.Second).UnixMilli()
		users := testrig.Must(r.Client.Do(t.Context(), "ZRANGEBYSCORE", "{index}:"+string(c.queue), 0, cutoff).StringSlice())
		if got := strings.Join(users, " "); got != c.want {
			t.Errorf("%s within %v: got %q, want %q", c.queue, c.within, got, c.want)
		}
	}
	if got := testrig.Must(pod.DB.Count(t.Context())); got != (records.Counts{All: 4, NeedsReauth: 1}) {
		t.Errorf("the index has %+v", got)
	}
	if len(pod.Records.EventDue) == 0 {
		t.Error("the announcer was not woken")
	}
}

func TestLateIndexUpdateDoesNotBringBackADeletedUser(t *testing.T) {
	_, pod, other := twoPods(t)
	pod.DB.BeforeIndex = sync.OnceFunc(func() { testrig.Must(other.Editor.Delete(t.Context(), "alice")) })
	pod.Put("alice", storerig.Fresh("a"))
	if got := testrig.Must(pod.DB.Count(t.Context())); got.All != 0 {
		t.Errorf("the index has %+v", got)
	}
}

func TestReadChangedReturnsOnlyTheStatesThatDiffer(t *testing.T) {
	_, pod, _ := twoPods(t)
	users := []string{"alice", "bob"}
	var checksums []records.Checksum
	for _, user := range users {
		pod.Put(user, storerig.Fresh(user))
		checksums = append(checksums, pod.Stored(user).Checksum())
	}
	pod.Put("bob", storerig.Fresh("new"))
	changed := testrig.Must(pod.Records.ReadChanged(t.Context(), users, checksums))
	if len(changed) != 1 || changed[0].Access.Reveal() != "new" {
		t.Errorf("got %+v", changed)
	}
}

func TestAdoptCompletesWhatAnotherProgramHasWrittenOrDeleted(t *testing.T) {
	r := testrig.AnyRedis(t)
	pod := storerig.NewPod(t, r, storerig.WithKeys(bytes.Repeat([]byte{1}, 32)))
	r.Do("SET", "grant:{alice}", `{"access_token":"in-the-clear"}`)
	pod.Records.Adopt(t.Context(), pod.Stored("alice"))
	stored := pod.Stored("alice")
	if stored.Provisional || stored.Access.Reveal() != "in-the-clear" || strings.Contains(stored.Raw.Record.Reveal(), "in-the-clear") {
		t.Errorf("the record has no history, or is not encrypted: %+v", stored)
	}
	if got := testrig.Must(pod.DB.Count(t.Context())); got.All != 1 {
		t.Errorf("the index has %+v", got)
	}

	r.Do("DEL", "grant:{alice}")
	pod.Records.Adopt(t.Context(), pod.Stored("alice"))
	if stored := pod.Stored("alice"); stored.Provisional || !stored.History.Deleted {
		t.Errorf("the deletion is not in the history: %+v", stored)
	}
}

func TestEachPageVisitsEveryRecordOfAValidUser(t *testing.T) {
	r, pod, _ := twoPods(t)
	const grants = 1200
	command := []string{"MSET", "grant:{garbled}", "not JSON", "grant:{not a name}", `{"access_token":"a"}`}
	for i := range grants {
		command = append(command, fmt.Sprintf("grant:{user%d}", i), `{"access_token":"a"}`)
	}
	r.Do(command...)
	errs := map[string]error{}
	err := pod.Records.EachPage(t.Context(), func(page []*records.Stored) error {
		for _, stored := range page {
			errs[stored.User] = stored.Err
		}
		return nil
	})
	if err != nil || len(errs) != grants+1 || errs["garbled"] == nil {
		t.Errorf("%d users, %v", len(errs), err)
	}
}

func TestSetLoginIgnoresALookupForAReplacedAuthorization(t *testing.T) {
	_, pod, _ := twoPods(t)
	replaced := pod.Put("alice", storerig.Fresh("first"))
	current := pod.Put("alice", storerig.Fresh("second"))
	testrig.Must(pod.Records.SetLogin(t.Context(), "alice", replaced.ID, grant.Login{Name: "Replaced"}))
	testrig.Must(pod.Records.SetLogin(t.Context(), "alice", current.ID, grant.Login{Name: "Current"}))
	if got := pod.Stored("alice").Login.Name; got != "Current" {
		t.Errorf("got %q", got)
	}
}
