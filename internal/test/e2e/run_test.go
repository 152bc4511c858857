package e2e

import (
	"fmt"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// run starts a program under harvest-proxy run, as alice.
func (f *fixture) run(stdin string, program ...string) *testrig.Process {
	return f.launch("harvest-proxy", stdin, hostEnviron(), append([]string{"run", "--user", "alice", "--"}, program...)...)
}

// hostEnviron is what interpreters need, with a quiet log.
func hostEnviron() []string {
	return []string{"PATH=" + os.Getenv("PATH"), "HOME=" + os.Getenv("HOME"), "LOG_LEVEL=", "NODE_NO_WARNINGS=1"}
}

func wantEnd(t *testing.T, p *testrig.Process, code int, output string) {
	t.Helper()
	if got := p.Wait(); got != code || strings.TrimSpace(p.Output.String()) != output {
		t.Errorf("got %d and %q, want %d and %q", got, &p.Output, code, output)
	}
}

// needAbility is testrig.Need for a program that must also pass a check.
func needAbility(t *testing.T, what, program string, check ...string) {
	if testrig.Start(t, exec.Command(testrig.Need(t, program), check...)).Wait() == 0 {
		return
	} else if os.Getenv("CI") == "true" {
		t.Fatalf("under CI=true, this test must have %s", what)
	}
	t.Skipf("this test needs %s", what)
}

// isolated is testrig.Isolated, beside the other tests. In the namespace, newFixture makes the test parallel.
func isolated(t *testing.T) bool {
	if !testrig.InNamespace() {
		parallel(t)
		takeSlot(t)
	}
	return testrig.Isolated(t)
}

var walked = fmt.Sprint(fake.SeededEntries, " made")

func TestClientsWithHarvestsHostBuiltInWorkUnchanged(t *testing.T) {
	if !isolated(t) {
		return
	}
	const dir = "testdata/builtin/"
	for name, program := range map[string]func(*testing.T) []string{
		"curl": func(t *testing.T) []string {
			testrig.Need(t, "curl")
			return []string{"sh", dir + "curl.sh"}
		},
		"urllib": func(t *testing.T) []string { return []string{testrig.Need(t, "python3"), dir + "with_urllib.py"} },
		"requests": func(t *testing.T) []string {
			needAbility(t, "Python's requests", "python3", "-c", "import requests")
			return []string{"python3", dir + "with_requests.py"}
		},
		"Node": func(t *testing.T) []string {
			needAbility(t, "Node 22.21 or later", "node", "--use-env-proxy", "-e", "")
			return []string{"node", dir + "fetch.mjs"}
		},
		"Ruby": func(t *testing.T) []string { return []string{testrig.Need(t, "ruby"), dir + "net_http.rb"} },
		"Go": func(t *testing.T) []string {
			built := filepath.Join(t.TempDir(), "client")
			runIn(t, ".", "go", "build", withoutSymbols, "-o", built, dir+"nethttp.go")
			return []string{built}
		},
	} {
		for _, tokenIn := range []string{"header", "query"} {
			t.Run(name+" "+tokenIn, func(t *testing.T) {
				f := newFixture(t, fake.Options{RealLinks: true}, testrig.AnyRedis, "HARVEST_TOKEN_IN="+tokenIn, "NO_PROXY=*")
				f.plant("alice", expired)
				if wantEnd(t, f.run("", program(t)...), 0, walked); f.harvest.CreatedEntries() != 1 {
					t.Errorf("%d entries were created", f.harvest.CreatedEntries())
				}
				f.wantTokenCalls(1)
			})
		}
	}
	t.Run("sandbox", func(t *testing.T) {
		f := newFixture(t, fake.Options{}, testrig.AnyRedis)
		wantEnd(t, f.launch("harvest-sandbox", "", hostEnviron(), "run", "--", testrig.Need(t, "python3"), dir+"with_urllib.py"), 0, walked)
	})
}

func TestRunGivesItsProgramNoSettingAndNoSecret(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "OWN_SETTING=kept", "NO_PROXY=.harvestapp.com,internal.example")
	f.set(keys(f.newKey()), "REDIS_PASSWD="+f.secret("AMisspelledSettingsSecret"), "PROXY_ADMIN_TOKEN_FILE="+testrig.File(t, f.secret("TheTokenOfTheAdminAPI0123")))
	p := f.run("", "sh", "-c", `env; cat "$(dirname "$SSL_CERT_FILE")"/*`)
	p.Wait()
	out := "\n" + p.Output.String()
	for text, want := range map[string]bool{
		"\nOWN_SETTING=kept": true, "/v2\n": true, "\nHTTPS_PROXY=http://127.0.0.1:": true, "\nNO_PROXY=127.0.0.1,internal.example\n": true,
		"\nREDIS_URL": false, "\nPROXY_": false, "\nHARVEST_CLIENT": false, "\nHARVEST_UPSTREAM": false, "PRIVATE KEY": false,
	} {
		if strings.Contains(out, text) != want {
			t.Errorf("the program saw %q: %v", text, !want)
		}
	}
	if _, err := os.Stat(captures(`\nSSL_CERT_FILE=(.*)`, out)[0]); err == nil {
		t.Error("the CA's files were left behind")
	}
}

func TestRunPassesOnStreamsSignalsAndTheExitCode(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", fresh)
	wantEnd(t, f.run("in", "sh", "-c", `cat; echo " $1" >&2; exit 7`, "sh", "--user"), 7, "in --user")
	wantEnd(t, f.run("", "sh", "-c", "kill -PIPE $$"), 128+int(syscall.SIGPIPE), "")
	wantEnd(t, f.run("", "no-such-program"), 127, "harvest-proxy: there is no program no-such-program")
	underNohup := exec.Command(testrig.Need(t, "nohup"), testrig.Program("harvest-proxy"), "run", "sh", "-c", "kill -HUP $$ $PPID; sleep 0.2")
	underNohup.Env = append(slices.Clone(f.environ), hostEnviron()...)
	wantEnd(t, f.start(underNohup), 0, "")
	f.wantOutput(2, "PROGRAM is missing", "run")

	// Several run at once, and each one's proxy outlasts a signal to its program.
	testrig.Need(t, "curl")
	const script = `trap 'curl -fsS -o /dev/null "$HARVEST_BASE_URL/users/me"; exit $?' TERM HUP; echo ready; while :; do sleep 0.1; done`
	programs := map[syscall.Signal]*testrig.Process{syscall.SIGTERM: f.run("", "sh", "-c", script), syscall.SIGHUP: f.run("", "sh", "-c", script)}
	for _, p := range programs {
		p.AwaitLog("ready")
	}
	for signal, p := range programs {
		p.Signal(signal)
		wantEnd(t, p, 0, "ready")
	}
	f.awaitUsage("[sh 2]")
}

func TestRunSavesARefreshThatOutlastsItsProgram(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis)
	f.plant("alice", due)
	testrig.Need(t, "curl")
	ended := filepath.Join(t.TempDir(), "ended")
	f.harvest.InterceptTokenCalls(func(w http.ResponseWriter, r *http.Request, next http.Handler) {
		testrig.Eventually(t, "the program has ended", func() bool { _, err := os.Stat(ended); return err == nil })
		time.Sleep(300 * time.Millisecond)
		next.ServeHTTP(w, r)
	})
	// The call starts a refresh in the background.
	p := f.run("", "sh", "-c", `curl -fsS -o /dev/null "$HARVEST_BASE_URL/users/me" && sleep 1 && : >"$0"`, ended)
	wantEnd(t, p, 0, "")
	if f.wantTokenCalls(1); !f.harvest.RefreshTokenLives(f.stored("alice").RefreshToken) {
		t.Error("the new tokens were not saved")
	}
}
