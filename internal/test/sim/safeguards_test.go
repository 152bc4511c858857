package sim

import (
	"cmp"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"harvest-proxy/internal/test/testrig"
)

var withoutSafeguards = flag.Bool("safeguards", false, "also build the store without each safeguard in turn, and want the simulation to fail")

// An edit replaces some text in a file under internal/store.
type edit struct{ file, old, new string }

var safeguards = map[string][]edit{
	"lease": {
		{"refresh/protocol.go", "case cur.Leased:", "case false:"},
		{"refresh/protocol.go", "status == lease.Refused", "status < 0"},
	},
	"fence":      {{"records/update.go", "case grant.Later(held, &cur.Record):", "case grant.Later(held, &cur.Record) || unconfirmed:"}},
	"save retry": {{"cache/held.go", "h.noteUnsaved(user, held.record, err)", "h.shelf.edit(user, nowhere, func(e *entry) { *e = entry{} })"}},
	"breaker":    {{"fleet/breaker.go", "b.Doubts, b.DoubtAt, b.Answered, b.Streak = b.Doubts+1, now, false, 0", ""}},
	"write-back": {{"records/update.go", "case grant.Later(held, &cur.Record):", "case grant.Later(held, &cur.Record) && unconfirmed:"}},
	"grace":      {{"refresh/protocol.go", "return w.watched > grace", "return true"}},
	"hold":       {{"fleet/state.go", "s.HoldUntil = now.Add(hold)", ""}},
}

func TestSimulationNoticesEachMissingSafeguard(t *testing.T) {
	if !*withoutSafeguards {
		t.Skip("this builds the simulation several times; ask for it with -safeguards")
	}
	for name, edits := range safeguards {
		t.Run(name, func(t *testing.T) {
			edited := map[string]string{}
			for _, e := range edits {
				path := testrig.Must(filepath.Abs("../../store/" + e.file))
				source := string(testrig.Must(os.ReadFile(cmp.Or(edited[path], path))))
				if strings.Count(source, e.old) != 1 {
					t.Fatalf("%s does not hold %q exactly once", e.file, e.old)
				}
				edited[path] = testrig.File(t, strings.Replace(source, e.old, e.new, 1))
			}
			overlay := testrig.File(t, string(testrig.Must(json.Marshal(struct{ Replace map[string]string }{edited}))))
			out, _ := exec.CommandContext(t.Context(), "go", "test", "-vet=off", "-overlay", overlay, "-run", "NoSchedule", ".", "-schedules", "20000").CombinedOutput()
			verdict := regexp.MustCompile(`seed \d+ broke a promise: .{0,100}`).Find(out)
			if t.Logf("%s", verdict); verdict == nil {
				t.Errorf("the simulation did not fail:\n%.2000s", out)
			}
		})
	}
}
