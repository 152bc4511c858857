package editor_test

import (
	"slices"
	"strings"
	"testing"

	"harvest-proxy/internal/store/editor"
	"harvest-proxy/internal/store/grant"
	"harvest-proxy/internal/store/sharedstate"
	"harvest-proxy/internal/test/storerig"
	"harvest-proxy/internal/test/testrig"
)

// served returns the access token that a request for user gets, or "".
func served(t *testing.T, pod *storerig.Pod, user string) string {
	r, err := pod.Tokens.Token(t.Context(), user)
	if err != nil {
		return ""
	}
	return r.Access.Reveal()
}

func TestPutKeepsTokensThatWereRefreshedFromTheGivenOnes(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	original := storerig.Fresh("original")
	pod.Put("alice", original)
	testrig.Must(pod.Tokens.Refresh(t.Context(), "alice", false))
	if got := pod.Put("alice", original).Access.Reveal(); got != "access-1" {
		t.Errorf("got %q", got)
	}
	imported, err := pod.Editor.Import(t.Context(), map[string]grant.Tokens{"alice": original}, editor.Options{Overwrite: true})
	if len(imported) != 0 || err != nil || served(t, pod, "alice") != "access-1" {
		t.Errorf("got %v, %v", imported, err)
	}
}

func TestPutWarnsWhenAUserBecomesSomeoneElse(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	for i, email := range []string{"a@example.com", "A@example.com", "b@example.com"} {
		tokens := storerig.Fresh(email)
		tokens.Login.Email = email
		pod.Put("alice", tokens)
		if warned := strings.Contains(pod.Logs.String(), "reconnected as someone else"); warned != (i == 2) {
			t.Errorf("%s: warned %v", email, warned)
		}
	}
}

func TestImportReplacesAGrantOnlyWithOverwrite(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	pod.Put("alice", storerig.Fresh("old"))
	grants := map[string]grant.Tokens{"alice": storerig.Fresh("new"), "bob": storerig.Fresh("b")}
	for _, c := range []struct {
		options    editor.Options
		imported   []string
		alice, bob string
	}{
		{editor.Options{Overwrite: true, DryRun: true}, []string{"alice", "bob"}, "old", ""},
		{editor.Options{}, []string{"bob"}, "old", "b"},
		{editor.Options{Overwrite: true}, []string{"alice", "bob"}, "new", "b"},
	} {
		imported := testrig.Must(pod.Editor.Import(t.Context(), grants, c.options))
		if !slices.Equal(imported, c.imported) || served(t, pod, "alice") != c.alice || served(t, pod, "bob") != c.bob {
			t.Errorf("%+v: imported %v", c.options, imported)
		}
	}
}

func TestRestoreBringsBackLostGrantsAndDeletedOnesOnlyWithOverwrite(t *testing.T) {
	r := testrig.AnyRedis(t)
	before := storerig.NewPod(t, r)
	backup := map[string]*grant.Record{}
	for _, user := range []string{"deleted", "garbled", "lost", "replaced"} {
		backup[user] = before.Put(user, storerig.Fresh(user))
	}
	testrig.Must(before.Editor.Delete(t.Context(), "deleted"))
	r.Do("SET", "grant:{garbled}", "not JSON")
	r.Do("DEL", "grant:{lost}", "history:{lost}")
	before.Put("replaced", storerig.Fresh("later"))

	pod := storerig.NewPod(t, r)
	for _, c := range []struct {
		overwrite bool
		want      string
	}{{false, "lost"}, {true, "deleted"}} {
		var skipped []string
		restored, err := pod.Editor.Restore(t.Context(), backup, editor.Options{Overwrite: c.overwrite}, func(user string, _ error) {
			skipped = append(skipped, user)
		})
		if err != nil || !slices.Equal(restored, []string{c.want}) || !slices.Equal(skipped, []string{"garbled"}) {
			t.Errorf("overwrite %v: restored %v, skipped %v, %v", c.overwrite, restored, skipped, err)
		}
		if got := served(t, pod, c.want); got != c.want {
			t.Errorf("%s has the token %q", c.want, got)
		}
	}
}

func TestDeleteTakesEffectAtOnceAndAsksOtherPodsToLook(t *testing.T) {
	pod := storerig.NewPod(t, testrig.AnyRedis(t))
	pod.Put("alice", storerig.Fresh("a"))
	served(t, pod, "alice")
	for _, want := range []bool{true, false} {
		if existed, err := pod.Editor.Delete(t.Context(), "alice"); existed != want || err != nil {
			t.Errorf("got %v, %v", existed, err)
		}
	}
	if got := served(t, pod, "alice"); got != "" {
		t.Errorf("%q is still served", got)
	}
	if state, _, err := sharedstate.Read(t.Context(), pod.DB); !slices.Contains(state.CheckUsers, "alice") {
		t.Errorf("got %+v, %v", state, err)
	}
}
