package sim

import (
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

// safeguards has, for each safeguard, the edits that remove it from the store.
var safeguards = map[string][]edit{
	"lease": {
		{"refresh/protocol.go", "case stored.Leased:", "case false:"},
		{"refresh/protocol.go", "status == lease.Refused", "status < 0"},
	},
	"fence":      {{"records/update.go", "case grant.Later(cached, &stored.Record):", "case grant.Later(cached, &stored.Record) || unconfirmed:"}},
	"save retry": {{"cache/cache.go", "c.setUnsaved(user, cached.record, err)", "c.entries.update(user, sameTier, func(e *entry) { *e = entry{} })"}},
	"breaker":    {{"sharedstate/breaker.go", "b.UnknownOutcomes++", ""}},
	"write-back": {{"records/update.go", "case grant.Later(cached, &stored.Record):", "case grant.Later(cached, &stored.Record) && unconfirmed:"}},
	"grace":      {{"refresh/protocol.go", "if timer.elapsed <= takeoverGrace {", "if false {"}},
	"queue":      {{"refresh/queue.go", "for q.running < maxTurns {", "for {"}},
	"batches":    {{"store.go", "records.Batched(cfg.DB, cfg.Sched)", "cfg.DB"}},
	"call block": {{"sharedstate/state.go", "s.BlockedUntil = now.Add(writeBackPeriod)", ""}},
}

// sourceWithout applies a safeguard's edits, and returns the new text of each file by
// its path. It fails the test if the text that an edit looks for has changed.
func sourceWithout(t *testing.T, edits []edit) map[string]string {
	sources := map[string]string{}
	for _, e := range edits {
		path := testrig.Must(filepath.Abs("../../store/" + e.file))
		if _, read := sources[path]; !read {
			source, err := os.ReadFile(path)
			if err != nil {
				t.Fatalf("%v; update the table of safeguards", err)
			}
			sources[path] = string(source)
		}
		if strings.Count(sources[path], e.old) != 1 {
			t.Fatalf("%s does not hold %q exactly once; update the table of safeguards", e.file, e.old)
		}
		sources[path] = strings.Replace(sources[path], e.old, e.new, 1)
	}
	return sources
}

// This test is quick and needs no flag, so the change that makes the table stale is the one that fails.
func TestEachSafeguardIsWhereTheTableSays(t *testing.T) {
	for name, edits := range safeguards {
		t.Run(name, func(t *testing.T) { sourceWithout(t, edits) })
	}
}

func TestSimulationNoticesEachMissingSafeguard(t *testing.T) {
	if !*withoutSafeguards {
		t.Skip("this builds the simulation several times; ask for it with -safeguards")
	}
	for name, edits := range safeguards {
		t.Run(name, func(t *testing.T) {
			replacements := map[string]string{}
			for path, source := range sourceWithout(t, edits) {
				replacements[path] = testrig.File(t, source)
			}
			overlay := testrig.File(t, string(testrig.Must(json.Marshal(struct{ Replace map[string]string }{replacements}))))
			args := []string{"test", "-vet=off", "-overlay", overlay, "-run", "NoSchedule", ".", "-schedules", "20000"}
			out, _ := exec.CommandContext(t.Context(), "go", args...).CombinedOutput()
			// Any other failure, such as an edit that does not compile, shows nothing about the safeguard.
			verdict := regexp.MustCompile(`seed \d+ broke a promise: .{0,100}`).Find(out)
			if verdict == nil {
				t.Fatalf("the simulation found no broken promise:\n%.2000s", out)
			}
			t.Logf("%s", verdict)
		})
	}
}
