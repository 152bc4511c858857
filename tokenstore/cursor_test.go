package tokenstore

import (
	"fmt"
	"net/url"
	"strings"
	"testing"

	"harvest-proxy/internal/base/problem"
	"harvest-proxy/internal/test/testrig"
)

func TestPagingMissesNobody(t *testing.T) {
	const grants = 1500
	r := testrig.RealRedis(t)
	command := []string{"MSET"}
	for i := range grants {
		command = append(command, fmt.Sprintf("harvest:grant:{user.%d@example.com}", i), `{"access_token":"a"}`)
	}
	r.Do(command...)
	r.Do("SAVE")

	// Each case runs after the second page, and returns the cursor to go on with.
	for name, between := range map[string]func(cursor string) string{
		"across a restart": func(cursor string) string {
			r.Kill()
			r.Restart()
			return cursor
		},
		"with an earlier release's cursor": func(cursor string) string {
			released, _, _ := strings.Cut(cursor, ".")
			return released
		},
		"with the cursor of a primary that is gone": func(string) string { return "1-17" },
	} {
		users := map[string]bool{}
		cursor := ""
		for n := 1; n == 1 || cursor != ""; n++ {
			// Any pod may get the next request.
			page, next, err := newStore(t, r.Client, nil, nil).List(t.Context(), cursor)
			if err != nil || url.QueryEscape(next) != next {
				t.Fatalf("%s: got the cursor %q and %v", name, next, err)
			}
			for _, status := range page {
				users[status.User] = true
			}
			cursor = next
			if n == 2 {
				cursor = between(cursor)
			}
		}
		if len(users) != grants {
			t.Errorf("%s: got %d users of %d", name, len(users), grants)
		}
	}
}

func TestMalformedCursorsAreRefused(t *testing.T) {
	for _, cursor := range []string{"x", "0-1x", "-1-5", "0-1.", "0-1.r.l.x.", "0-1.r.l.-1.", "0-1.r.l.0.!", "0-1.r.l.0.."} {
		if _, err := parseCursor(cursor); !problem.Is(err, problem.BadRequest) {
			t.Errorf("%q: got %v", cursor, err)
		}
	}
}
