package deploycheck

import (
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

const root = "../../.."

func TestMain(m *testing.M) { testrig.RunWithPrograms(m) }

// run returns the output of a command that must succeed.
func run(t *testing.T, dir string, environ []string, command ...string) string {
	t.Helper()
	cmd := exec.CommandContext(t.Context(), testrig.Need(t, command[0]), command[1:]...)
	cmd.Dir = dir
	cmd.Env = slices.Concat(os.Environ(), environ)
	return testrig.Output(t, cmd)
}

func readFile(path string) string { return string(testrig.Must(os.ReadFile(path))) }

// writeFile returns the path of the file, which it makes in dir.
func writeFile(dir, name, content string) string {
	path := filepath.Join(dir, name)
	return testrig.Must(path, os.WriteFile(path, []byte(content), 0o600))
}

func wantOK(t *testing.T, url, text string) {
	t.Helper()
	res, err := (&http.Client{Timeout: time.Minute}).Get(url)
	if err != nil {
		t.Fatal(err)
	}
	defer res.Body.Close()
	if body := string(testrig.Must(io.ReadAll(res.Body))); res.StatusCode != http.StatusOK || !strings.Contains(body, text) {
		t.Errorf("%s gave %d %s", url, res.StatusCode, body)
	}
}

func startHarvest(t *testing.T) *fake.Harvest {
	harvest := fake.Start(fake.Options{})
	t.Cleanup(harvest.Close)
	return harvest
}

// refreshOnly is a grant that serves only after a refresh.
func refreshOnly(harvest *fake.Harvest, user string) string {
	return string(testrig.Must(json.Marshal(map[string]string{"refresh_token": harvest.Authorize(user).RefreshToken})))
}

// mainJob stores a grant and makes a proxied call, with the program that command runs.
func mainJob(t *testing.T, command func(environ []string, args ...string) *exec.Cmd) {
	t.Helper()
	harvest := startHarvest(t)
	environ := append(harvest.Environ(),
		"REDIS_URL="+testrig.RealRedis(t).URL(), "PROXY_LISTEN=127.0.0.1:0", "PROXY_OPS_LISTEN=127.0.0.1:"+testrig.FreePort(t))
	finish := func(stdin string, args ...string) {
		cmd := command(environ, args...)
		cmd.Stdin = strings.NewReader(stdin)
		if p := testrig.Start(t, cmd); p.Wait() != 0 {
			t.Fatalf("%v: %s", args, &p.Output)
		}
	}
	finish(refreshOnly(harvest, "alice"), "grants", "put", "alice")
	proxy := testrig.Start(t, command(environ))
	wantOK(t, proxy.PortURL("proxy")+"/u/alice/v2/users/me", "alice@example.com")
	finish("", "healthcheck")
	if err := innermost(proxy.PID()).Signal(os.Interrupt); err != nil || proxy.Wait() != 0 {
		t.Errorf("the proxy did not stop cleanly: %v\n%s", err, &proxy.Output)
	}
}

// innermost returns the process that pid wraps, or else its own. buildah answers a signal by killing what it runs.
func innermost(pid int) *os.Process {
	for _, file := range testrig.Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", pid))) {
		// A thread can end in between.
		text, _ := os.ReadFile(file)
		if children := strings.Fields(string(text)); len(children) > 0 {
			return innermost(testrig.Must(strconv.Atoi(children[0])))
		}
	}
	return testrig.Must(os.FindProcess(pid))
}
