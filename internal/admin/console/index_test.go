package console

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

// A slowList gives one grant a page, and takes step for each.
type slowList struct {
	users  []string
	step   time.Duration
	scans  atomic.Int64
	broken atomic.Bool
}

func (l *slowList) EachPage(_ context.Context, _ tokenstore.State, handle func([]tokenstore.Status, bool) error) error {
	l.scans.Add(1)
	for _, user := range l.users {
		if time.Sleep(l.step); l.broken.Load() {
			return errors.New("down")
		}
		testrig.Must(0, handle([]tokenstore.Status{{User: user, State: tokenstore.Active}}, false))
	}
	return nil
}

func TestFewGrantsAreReadAnewForEachPage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		list := &slowList{users: []string{"b", "İ", "C", "a", "b"}, step: time.Millisecond}
		index := &grantIndex{grants: list}
		for range 2 {
			if got := testrig.Must(index.snapshot(t.Context(), time.Second)).search("", ""); !slices.Equal(got, []string{"a", "b", "C", "İ"}) {
				t.Errorf("got %v", got)
			}
		}
		list.broken.Store(true)
		if _, err := index.snapshot(t.Context(), time.Second); err == nil || list.scans.Load() != 3 {
			t.Errorf("got %v after %d scans", err, list.scans.Load())
		}
	})
}

func TestManyGrantsAreReadInTheBackgroundAndThenForgotten(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		list := &slowList{users: []string{"d", "c", "b", "a"}, step: 900 * time.Millisecond}
		index := &grantIndex{grants: list}
		want := func(wait time.Duration, partial bool, grants, scans int) {
			t.Helper()
			began := time.Now()
			got := testrig.Must(index.snapshot(t.Context(), time.Second))
			if synctest.Wait(); time.Since(began) != wait || got.partial != partial || len(got.entries) != grants || list.scans.Load() != int64(scans) {
				t.Errorf("got %+v after %v and %d scans", got, time.Since(began), list.scans.Load())
			}
		}
		want(time.Second, true, 1, 1)
		time.Sleep(10 * time.Second)
		want(0, false, 4, 1)
		index.update("a", nil)
		index.update("c", &tokenstore.Status{User: "c", State: tokenstore.NeedsReauthorization})
		if got := testrig.Must(index.snapshot(t.Context(), time.Second)); !slices.Equal(got.search("", tokenstore.Active), []string{"b", "d"}) || len(got.entries) != 3 {
			t.Errorf("after two actions, got %+v", got)
		}
		time.Sleep(time.Minute)
		want(0, false, 3, 2)
		time.Sleep(10 * time.Second)
		want(0, false, 4, 2)
		time.Sleep(scanRetention + time.Minute)
		want(time.Second, true, 1, 3)
		time.Sleep(time.Minute)
	})
}

func TestAScanUnderWayDoesNotUndoWhatAPersonHasJustDone(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		index := &grantIndex{grants: &slowList{users: []string{"a", "b", "c", "d"}, step: 400 * time.Millisecond}}
		for _, scan := range []string{"the first scan", "a later scan"} {
			testrig.Must(index.snapshot(t.Context(), time.Second))
			index.update("a", nil)
			index.update("b", &tokenstore.Status{User: "b", State: tokenstore.NeedsReauthorization})
			for _, when := range []string{"during", "after"} {
				got := testrig.Must(index.snapshot(t.Context(), time.Millisecond))
				if !slices.Equal(got.search("", tokenstore.NeedsReauthorization), []string{"b"}) || got.entries[0].user != "b" {
					t.Errorf("%s %s, got %+v", when, scan, got)
				}
				time.Sleep(5 * time.Second)
			}
			time.Sleep(time.Minute)
		}
	})
}
