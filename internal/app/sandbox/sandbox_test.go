package sandbox

import (
	"context"
	"encoding/json"
	"io"
	"maps"
	"net/http"
	"regexp"
	"strings"
	"testing"

	"harvest-proxy/internal/app"
	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// newProcess returns a process with free ports, whose environment names a Harvest of the test's own and a closed Redis port.
func newProcess(t *testing.T, args ...string) (app.Process, *fake.Harvest, *testrig.Buffer) {
	harvest := fake.Start(fake.Options{})
	t.Cleanup(harvest.Close)
	environ := append(harvest.Environ(),
		"REDIS_URL=redis://127.0.0.1:"+testrig.FreePort(t),
		"PROXY_LISTEN=127.0.0.1:0",
		"PROXY_OPS_LISTEN=127.0.0.1:0",
		"PROXY_CONNECT_LISTEN=127.0.0.1:"+testrig.FreePort(t),
	)
	output := &testrig.Buffer{}
	return app.Process{Args: args, Environ: environ, Stdout: output, Stderr: output}, harvest, output
}

// start runs a sandbox until the test ends, and returns its output once it listens.
func start(t *testing.T, p app.Process, output *testrig.Buffer) string {
	ctx, stop := context.WithCancel(context.Background())
	exited := make(chan int, 1)
	go func() { exited <- Run(ctx, p) }()
	t.Cleanup(func() {
		http.DefaultClient.CloseIdleConnections()
		stop()
		if code := <-exited; code != 0 {
			t.Errorf("exit code %d:\n%s", code, output)
		}
	})
	testrig.Eventually(t, "the sandbox listens", func() bool {
		return strings.Contains(output.String(), "msg=listening") || len(exited) > 0
	})
	return output.String()
}

func capture(t *testing.T, pattern, text string) string {
	t.Helper()
	match := regexp.MustCompile(pattern).FindStringSubmatch(text)
	if match == nil {
		t.Fatalf("%s is not in:\n%s", pattern, text)
	}
	return match[1]
}

// get returns the body at url. bearer may be empty.
func get(url, bearer string) string {
	req := testrig.Must(http.NewRequest(http.MethodGet, url, nil))
	if bearer != "" {
		req.Header.Set("Authorization", "Bearer "+bearer)
	}
	resp := testrig.Must(http.DefaultClient.Do(req))
	defer resp.Body.Close()
	return string(testrig.Must(io.ReadAll(resp.Body)))
}

func TestAMistakeExitsWith2AndHelpWith0(t *testing.T) {
	for _, test := range []struct {
		args, variable string
		code           int
		want           string
	}{
		{"--help", "", 0, "Usage:"},
		{"run --help", "", 0, "Usage:"},
		{"serve", "", exitUsage, "Usage:"},
		{"run", "", exitUsage, "Usage:"},
		{"run --user bob --", "", exitUsage, "Usage:"},
		{"--lvie", "", exitUsage, "not defined: -lvie"},
		{"--live", "", exitUsage, "HARVEST_ACCESS_TOKEN"},
		{"", "LOG_LEVEL=loud", exitUsage, "LOG_LEVEL: must be"},
	} {
		p, _, output := newProcess(t, strings.Fields(test.args)...)
		p.Environ = append(p.Environ, strings.Fields(test.variable)...)
		code := Run(t.Context(), p)
		if code != test.code || !strings.Contains(output.String(), test.want) {
			t.Errorf("%q: got %d and:\n%s", test.args, code, output)
		}
	}
}

func TestWhatTheWelcomePrintsWorksWithoutTheEnvironmentsHarvestOrRedis(t *testing.T) {
	p, configured, output := newProcess(t)
	welcome := start(t, p, output)

	if got := get(capture(t, `curl (http\S+)`, welcome), ""); !strings.Contains(got, "alice@example.com") {
		t.Errorf("the curl line gave %s", got)
	}
	if calls := configured.APICalls() + configured.TokenCalls(); calls > 0 {
		t.Errorf("the environment's Harvest got %d calls", calls)
	}

	var list struct{ Grants []struct{ State string } }
	var body string
	// The embedded Redis starts a Lua interpreter for each grant that is read. While the sandbox's
	// first sweep and repair scan keep it busy, that can outlast the timeout of a call.
	testrig.Eventually(t, "the embedded Redis responds in time", func() bool {
		body = get(capture(t, `Metrics are at (\S+)/metrics`, welcome)+"/admin/grants", capture(t, `Sign in with (\S+)`, welcome))
		return !strings.Contains(body, "Redis is not answering")
	})
	testrig.Must(0, json.Unmarshal([]byte(body), &list))
	states := map[string]int{}
	for _, grant := range list.Grants {
		states[grant.State]++
	}
	if want := map[string]int{"active": 45, "refresh_failing": 1, "needs_reauthorization": 3}; !maps.Equal(states, want) {
		t.Errorf("got %v, want %v, from %.300s", states, want, body)
	}
}

func TestALiveSandboxCallsTheConfiguredHarvestAndPrintsNoGivenToken(t *testing.T) {
	p, configured, output := newProcess(t, "--live")
	const adminToken = "TheTokenOfTheAdminAPI0123"
	accessToken := configured.PersonalToken("owner")
	p.Environ = append(p.Environ, "HARVEST_ACCESS_TOKEN="+accessToken, "PROXY_ADMIN_TOKEN="+adminToken)
	welcome := start(t, p, output)

	if got := get(capture(t, `curl (http\S+)`, welcome), ""); !strings.Contains(got, "owner@example.com") {
		t.Errorf("the curl line gave %s", got)
	}
	if strings.Contains(output.String(), adminToken) || strings.Contains(output.String(), accessToken) {
		t.Error("a token was printed")
	}
}

func TestALiveSandboxKeepsTheAccessTokenFromItsProgram(t *testing.T) {
	p, configured, output := newProcess(t, "run", "--live", "--", testrig.Need(t, "sh"), "-c", `echo "[$HARVEST_ACCESS_TOKEN]"; exit 7`)
	p.Environ = append(p.Environ, "HARVEST_ACCESS_TOKEN="+configured.PersonalToken("owner"))
	code := Run(t.Context(), p)
	if code != 7 || !strings.Contains(output.String(), "[]\n") {
		t.Errorf("got %d and:\n%s", code, output)
	}
}
