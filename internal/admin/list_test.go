package admin

import (
	"errors"
	"fmt"
	"net/http"
	"slices"
	"testing"

	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/tokenstore"
)

// putMany writes n records straight to Redis, and returns their users in order.
func (f *fixture) putMany(n int) []string {
	var users, keysAndValues []string
	for i := range n {
		user := fmt.Sprintf("user%04d", i)
		users = append(users, user)
		keysAndValues = append(keysAndValues, "test:grant:{"+user+"}", `{"access_token":"a"}`)
	}
	testrig.Must(f.redis.Client.MSet(f.t.Context(), keysAndValues).Result())
	return users
}

func usersOf(page []tokenstore.Status) []string {
	var users []string
	for _, status := range page {
		users = append(users, status.User)
	}
	return users
}

func TestAnEmptyListIsAnArrayWithNoCursor(t *testing.T) {
	newFixture(t).call("GET /admin/grants", "").want(http.StatusOK, `{"grants":[],"next_cursor":null}`)
}

func TestFollowingTheCursorGivesEveryGrantInSortedPages(t *testing.T) {
	f := newFixture(t)
	want := f.putMany(1200)
	var got []string
	pages := 0
	for cursor := new(""); cursor != nil; pages++ {
		page := decode[listResponse](f.call("GET /admin/grants?cursor="+*cursor, ""))
		users := usersOf(page.Grants)
		if !slices.IsSorted(users) {
			t.Errorf("page %d is not sorted", pages)
		}
		got = append(got, users...)
		cursor = page.NextCursor
	}
	slices.Sort(got)
	if pages < 2 || !slices.Equal(slices.Compact(got), want) {
		t.Errorf("got %d grants in %d pages, want %d in several", len(got), pages, len(want))
	}
}

func TestAFewGrantsInOneStateAmongManyComeOnOnePage(t *testing.T) {
	f := newFixture(t)
	f.putMany(1200)
	want := []string{"a", "b", "c", "d", "e", "f", "g", "h"}
	for _, user := range want {
		f.putUnreadable(user)
	}
	page := decode[listResponse](f.call("GET /admin/grants?state=unreadable", ""))
	if got := usersOf(page.Grants); !slices.Equal(got, want) || page.NextCursor != nil {
		t.Errorf("got %q, and the cursor %v", got, page.NextCursor)
	}
}

func TestEachPageFlagsTheLastPageAndStopsAtAnError(t *testing.T) {
	f := newFixture(t)
	f.putMany(1200)
	var flags []bool
	err := f.grants.EachPage(t.Context(), "", func(_ []tokenstore.Status, last bool) error {
		flags = append(flags, last)
		return nil
	})
	if err != nil || len(flags) < 2 || slices.Index(flags, true) != len(flags)-1 {
		t.Errorf("got %v and %v", flags, err)
	}

	errStop := errors.New("stop")
	calls := 0
	err = f.grants.EachPage(t.Context(), "", func([]tokenstore.Status, bool) error {
		calls++
		return errStop
	})
	if !errors.Is(err, errStop) || calls != 1 {
		t.Errorf("got %v after %d pages", err, calls)
	}
}
