package app

import (
	"context"
	"fmt"
	"io"
	"log"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/redis/go-redis/v9"

	"harvest-proxy/internal/settings"
	"harvest-proxy/internal/test/testrig"
)

// With this variable set, the test binary is a program that starts as the real ones do. Its value is a closed port.
const closedPortVariable = "APP_TEST_CLOSED_PORT"

func TestMain(m *testing.M) {
	if os.Getenv(closedPortVariable) != "" {
		Main(describeProcess)
	}
	os.Exit(m.Run())
}

// describeProcess gives the global loggers something to log, and prints what has become of HTTPS_PROXY.
func describeProcess(ctx context.Context, p Process) int {
	a := testrig.Must(p.NewApp(p.Environ))
	defer a.FlushLog()

	log.Print("a peer has echoed a token")
	address := "127.0.0.1:" + os.Getenv(closedPortVariable)
	redis.NewClient(&redis.Options{Addr: address, DialerRetries: 1, MaxRetries: -1}).Ping(ctx)

	// This only asks which proxy a call would use. None is made.
	egress := testrig.Must(http.ProxyFromEnvironment(&http.Request{URL: &url.URL{Scheme: "https", Host: "harvest.invalid"}}))
	fmt.Fprintf(p.Stdout, "calls go through %v\n", egress)
	for _, variable := range p.Environ {
		if strings.HasPrefix(variable, "HTTPS_PROXY=") {
			fmt.Fprintf(p.Stdout, "a child would get %s\n", variable)
		}
	}
	return 7
}

func TestMainSilencesTheGlobalLoggersAndKeepsTheProxyFromCallingItself(t *testing.T) {
	own := "127.0.0.1:" + testrig.FreePort(t)
	other := "127.0.0.1:" + testrig.FreePort(t)
	for _, test := range []struct {
		name, httpsProxy, wantEgress string
		wantLogLines                 int
	}{
		{"its own port", "http://" + own, "<nil>", 1},
		{"another proxy", "http://" + other, "http://" + other, 0},
	} {
		t.Run(test.name, func(t *testing.T) {
			var stdout, stderr strings.Builder
			cmd := exec.Command(testrig.Must(os.Executable()))
			cmd.Env = []string{
				closedPortVariable + "=" + testrig.FreePort(t),
				"GOCOVERDIR=" + t.TempDir(),
				"PROXY_LISTEN=" + own,
				"HTTPS_PROXY=" + test.httpsProxy,
			}
			cmd.Stdout = &stdout
			cmd.Stderr = &stderr
			err := cmd.Run()

			if cmd.ProcessState.ExitCode() != 7 {
				t.Fatalf("the program ended with %v:\n%s", err, &stderr)
			}
			want := fmt.Sprintf("calls go through %s\na child would get HTTPS_PROXY=%s\n", test.wantEgress, test.httpsProxy)
			if stdout.String() != want {
				t.Errorf("got %q, want %q", &stdout, want)
			}
			warnings := strings.Count(stderr.String(), `"msg":"HTTPS_PROXY names this proxy itself`)
			if warnings != test.wantLogLines || strings.Count(stderr.String(), "\n") != test.wantLogLines {
				t.Errorf("want %d log lines, each about HTTPS_PROXY, but got:\n%s", test.wantLogLines, &stderr)
			}
		})
	}
}

func TestMakingAnAppChangesNothingGlobal(t *testing.T) {
	own := "127.0.0.1:" + testrig.FreePort(t)
	t.Setenv("HTTPS_PROXY", "http://"+own)
	environ := os.Environ()
	logWriter := log.Writer()

	p := Process{Stderr: io.Discard}
	a := testrig.Must(p.NewApp([]string{"PROXY_LISTEN=" + own, "REDIS_URL=redis://127.0.0.1:" + testrig.FreePort(t)}))
	defer func() { _ = a.Close(t.Context()) }()

	if !slices.Equal(os.Environ(), environ) {
		t.Error("the environment has changed")
	}
	if log.Writer() != logWriter {
		t.Error("the global logger has changed")
	}
}

func TestAProxyURLIsTheProxysOwnOnlyIfHostAndPortBothAre(t *testing.T) {
	s := &settings.Settings{Listen: "localhost:7480", AllowedHosts: []string{"sidecar"}}
	hostname := testrig.Must(os.Hostname())
	for value, want := range map[string]bool{
		"http://127.0.0.1:7480":         true,
		"127.0.0.1:7480":                true,
		"http://alice:x@LOCALHOST:7480": true,
		"http://[::1]:7480":             true,
		"http://0.0.0.0:7480":           true,
		"http://sidecar:7480":           true,
		"http://" + hostname + ":7480":  true,
		"http://127.0.0.1:3128":         false,
		"http://localhost":              false,
		"http://egress.invalid:7480":    false,
		"http://203.0.113.77:7480":      false,
		"http://%zz":                    false,
		"":                              false,
	} {
		if got := isOwnProxyURL(value, s); got != want {
			t.Errorf("%q: got %v", value, got)
		}
	}
}
