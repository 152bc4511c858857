package e2e

import (
	"bufio"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// scannedGrants is so many that a list or a backup of them overfills a pipe several times.
const scannedGrants = 4000

func newScanFixture(t *testing.T) *fixture {
	f := newFixture(t, fake.Options{}, realRedis)
	f.set(keys(f.newKey()))
	var table strings.Builder
	table.WriteString("user,access_token\n")
	for i := range scannedGrants {
		fmt.Fprintf(&table, "user%d,token%d\n", i, i)
	}
	if f.launch("harvest-proxy", table.String(), []string{"LOG_LEVEL=error"}, "grants", "import", "-").Wait() != 0 {
		t.Fatal("the grants were not imported")
	}
	return f
}

// acrossRestart runs a command, and restarts Redis while the command waits for its output to be read.
func (f *fixture) acrossRestart(wantExit int, args ...string) (stdout, stderr string) {
	f.t.Helper()
	var log strings.Builder
	cmd := exec.CommandContext(f.t.Context(), testrig.Program("harvest-proxy"), args...)
	cmd.Env = f.environ
	cmd.Stderr = &log
	output := bufio.NewReaderSize(testrig.Must(cmd.StdoutPipe()), 16<<10)
	testrig.Must(0, cmd.Start())
	testrig.Must(output.Peek(output.Size()))
	f.redis.Kill()
	f.redis.Restart()

	stdout = string(testrig.Must(io.ReadAll(output)))
	err := cmd.Wait()
	if cmd.ProcessState.ExitCode() != wantExit {
		f.t.Fatalf("%v ended with %v, want the exit code %d:\n%s", args, err, wantExit, &log)
	}
	return stdout, log.String()
}

func TestExportAndListHaveEachGrantOnceThoughRedisRestarts(t *testing.T) {
	runAlone(t)
	f := newScanFixture(t)
	f.redis.Do("SAVE")
	list, _ := f.acrossRestart(0, "grants", "list", "--json")
	users := map[string]bool{}
	listed := decode[[]struct{ User string }](t, list)
	for _, status := range listed {
		users[status.User] = true
	}
	if len(listed) != scannedGrants || len(users) != scannedGrants {
		t.Errorf("the list has %d lines of %d users", len(listed), len(users))
	}

	backup, log := f.acrossRestart(0, "grants", "export")
	if !strings.Contains(log, fmt.Sprintf(`"grants":%d}`, scannedGrants)) {
		t.Errorf("the export logged %s", log)
	}
	f.redis.Do("FLUSHALL")
	f.set("LOG_LEVEL=error")
	f.restore(backup, fmt.Sprint(scannedGrants, " imported, 0 kept"))
}

func TestExportFailsAndItsFileIsRefusedIfRedisComesBackEmpty(t *testing.T) {
	runAlone(t)
	f := newScanFixture(t)
	backup, log := f.acrossRestart(1, "grants", "export")
	if !strings.Contains(log, "Redis lost data") || strings.Contains(log, "grants exported") {
		t.Errorf("the export logged %s", log)
	}
	f.wantOutput(2, "cut off", "grants", "import", testrig.File(t, backup))
}
