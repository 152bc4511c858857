package e2e

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// A stalledProgram is a program whose output goes to a pipe that is full before the program starts.
type stalledProgram struct {
	t      *testing.T
	cmd    *exec.Cmd
	reader *os.File
	exited chan struct{}
}

// startStalled starts one of the programs. Nothing reads its output until resume is called.
func (f *fixture) startStalled(name string, args ...string) *stalledProgram {
	f.t.Helper()
	reader, writer, err := os.Pipe()
	if err != nil {
		f.t.Fatal(err)
	}
	defer func() { _ = writer.Close() }()
	err = writer.SetWriteDeadline(time.Now().Add(200 * time.Millisecond))
	if err != nil {
		f.t.Skip("this system's pipes have no deadlines")
	}
	// This fills the pipe, and then times out.
	_, _ = writer.WriteString(strings.Repeat("\n", 4<<20))

	cmd := exec.CommandContext(f.t.Context(), testrig.Program(name), args...)
	cmd.Env = slices.Concat(f.environ, []string{"PATH=" + os.Getenv("PATH")})
	cmd.Stdout = writer
	cmd.Stderr = writer
	err = cmd.Start()
	if err != nil {
		f.t.Fatal(err)
	}
	p := &stalledProgram{t: f.t, cmd: cmd, reader: reader, exited: make(chan struct{})}
	go func() {
		defer close(p.exited)
		// The exit code is read from ProcessState.
		_ = cmd.Wait()
	}()
	f.t.Cleanup(func() {
		<-p.exited
		_ = reader.Close()
	})
	return p
}

// resume starts reading the program's output.
func (p *stalledProgram) resume() *testrig.Buffer {
	output := &testrig.Buffer{}
	go func() { _, _ = io.Copy(output, p.reader) }()
	return output
}

func (p *stalledProgram) terminate() { _ = p.cmd.Process.Signal(syscall.SIGTERM) }

func (p *stalledProgram) wantExit(want int) {
	p.t.Helper()
	select {
	case <-p.exited:
	case <-time.After(time.Minute):
		p.t.Fatal("the program does not exit")
	}
	if code := p.cmd.ProcessState.ExitCode(); code != want {
		p.t.Errorf("the program exited with %d, want %d", code, want)
	}
}

// stalledPod starts a program that serves, and waits until it does. The pod has no Process.
func (f *fixture) stalledPod(name string) (*pod, *stalledProgram) {
	f.t.Helper()
	proxy := "127.0.0.1:" + testrig.FreePort(f.t)
	ops := "127.0.0.1:" + testrig.FreePort(f.t)
	f.set("PROXY_LISTEN="+proxy, "PROXY_OPS_LISTEN="+ops)
	program := f.startStalled(name)
	p := &pod{f: f, url: "http://" + proxy, ops: "http://" + ops}
	testrig.Eventually(f.t, "the proxy serves", func() bool { return f.fetch("GET", p.ops+"/healthz", "").status == http.StatusOK })
	return p, program
}

func awaitOutput(t *testing.T, output *testrig.Buffer, text string) {
	t.Helper()
	poll(t, "the output has "+text, func() bool { return strings.Contains(output.String(), text) })
}

func TestStalledLogLosesOrdinaryLinesFirstAndSaysHowMany(t *testing.T) {
	f := newFixture(t, unlimited, realRedis, noSweep)
	token := f.secret("an0admin0token0of0enough0length")
	f.set("PROXY_ADMIN_TOKEN=" + token)
	f.plant("alice", expired)
	f.plant("bob", fresh)
	p, program := f.stalledPod("harvest-proxy")
	f.fetch("GET", p.ops+"/metrics", "").want(http.StatusOK, "\nharvest_proxy_log_lines_dropped_total 0\n")

	f.fetch("DELETE", p.url+"/u/alice/v2/time_entries/1", "").want(http.StatusNotFound, "")
	f.awaitLiveGrant("alice")
	f.fetch("DELETE", p.ops+"/admin/grants/bob", "", "Authorization: Bearer "+token).want(http.StatusNoContent, "")
	testrig.Eventually(t, "the buffer overflows", func() bool {
		for range 200 {
			p.get("/v2/"+strings.Repeat("x", 200)).wantError(http.StatusBadRequest, "user_required")
		}
		return p.metric("log_lines_dropped_total") > 100
	})
	f.fetch("DELETE", p.url+"/u/alice/v2/time_entries/2", "").want(http.StatusNotFound, "")

	output := program.resume()
	awaitOutput(t, output, "/v2/time_entries/2")
	counted := p.metric("log_lines_dropped_total")
	program.terminate()
	program.wantExit(0)
	awaitOutput(t, output, "shutting down")

	var audited []string
	var reported float64
	for text := range strings.Lines(strings.TrimSpace(output.String())) {
		var line struct {
			Msg, Path, Action string
			Lines             float64
		}
		if err := json.Unmarshal([]byte(text), &line); err != nil {
			t.Fatalf("a line is not whole: %s", text)
		}
		switch line.Msg {
		case "write", "grant changed":
			audited = append(audited, line.Path+line.Action)
		case "log lines were dropped":
			reported += line.Lines
		}
	}
	if got := fmt.Sprint(audited); got != "[/v2/time_entries/1 delete /v2/time_entries/2]" {
		t.Errorf("the audit lines are %s", got)
	}
	if reported != counted {
		t.Errorf("the log reports %v dropped lines, and the metric %v", reported, counted)
	}
}

func TestStalledLogStopsNeitherServingNorTheExit(t *testing.T) {
	runAlone(t)
	for _, name := range []string{"harvest-proxy", "harvest-sandbox"} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_SHUTDOWN_TIMEOUT=1s")
			f.plant("alice", expired)
			p, program := f.stalledPod(name)
			p.me("alice").is("alice")
			program.terminate()
			program.wantExit(0)
		})
	}
}

func TestStalledLogDoesNotStopAJob(t *testing.T) {
	t.Parallel()
	curl := testrig.Need(t, "curl")
	for _, name := range []string{"harvest-proxy", "harvest-sandbox"} {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_SHUTDOWN_TIMEOUT=1s")
			f.plant("alice", expired)
			script := curl + ` -sf -o /dev/null "$HARVEST_BASE_URL/users/me" && exit 7`
			f.startStalled(name, "run", "--user", "alice", "--", "sh", "-c", script).wantExit(7)
			// The message that there is no such program cannot be written either.
			f.startStalled(name, "run", "--", "no-such-program").wantExit(127)
		})
	}
}

func TestStalledLogDoesNotHoldUpTheRefreshOfACommand(t *testing.T) {
	f := newFixture(t, fake.Options{}, realRedis)
	old := f.plant("alice", expired)
	program := f.startStalled("harvest-proxy", "grants", "refresh", "alice")
	testrig.Eventually(t, "the new tokens are saved, and the lease is released", func() bool {
		saved := f.stored("alice").RefreshToken != old.RefreshToken
		return saved && f.redis.Client.Exists(t.Context(), "harvest:lease:{alice}").Val() == 0
	})

	output := program.resume()
	program.wantExit(0)
	awaitOutput(t, output, "grant refreshed")
	awaitOutput(t, output, "grant changed")
}

func TestExitWaitsForALogReaderThatIsLate(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	p, program := f.stalledPod("harvest-proxy")
	f.fetch("DELETE", p.url+"/u/alice/v2/time_entries/1", "").want(http.StatusNotFound, "")
	program.terminate()
	testrig.Eventually(t, "the ports are closed", func() bool { return f.fetch("GET", p.ops+"/healthz", "").status == 0 })

	output := program.resume()
	program.wantExit(0)
	awaitOutput(t, output, `"msg":"write"`)
	awaitOutput(t, output, "shutting down")
}

func TestLinesForAClosedPipeAreCountedAndDoNotDelayTheExit(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "PROXY_SHUTDOWN_TIMEOUT=1h")
	f.plant("alice", expired)
	p, program := f.stalledPod("harvest-proxy")
	_ = program.reader.Close()
	p.me("alice").is("alice")
	poll(t, "the lines are counted", func() bool { return p.metric("log_lines_dropped_total") > 0 })
	program.terminate()
	program.wantExit(0)
}
