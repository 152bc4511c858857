package e2e

import (
	"debug/buildinfo"
	"os/exec"
	"regexp"
	"strings"
	"testing"

	"harvest-proxy/internal/harvest/fake"
	"harvest-proxy/internal/test/testrig"
)

// curlLine runs the curl command that a sandbox has printed.
func curlLine(t *testing.T, sandbox *pod) string {
	t.Helper()
	address := regexp.MustCompile(`(?m)^curl (\S+)$`).FindStringSubmatch(sandbox.Output.String())[1]
	if !strings.Contains(sandbox.Output.String(), "\nHARVEST_BASE_URL="+sandbox.url+"/u/alice") {
		t.Error("the sandbox does not print its base URL")
	}
	return string(testrig.Must(exec.Command(testrig.Need(t, "curl"), "-sS", "--max-time", "30", "--noproxy", "*", address).Output()))
}

func TestSandboxServesAliceAndRefreshesByItself(t *testing.T) {
	runAlone(t)
	for name, placement := range placements {
		t.Run(name, func(t *testing.T) {
			f := newFixture(t, fake.Options{V1: placement.v1}, testrig.AnyRedis, placement.environ...)
			sandbox := f.listening(f.launch("harvest-sandbox", "", nil))
			sandbox.AwaitLog("grant refreshed")
			if got := curlLine(t, sandbox); !strings.Contains(got, "alice@example.com") {
				t.Errorf("curl printed %s", got)
			}
			sandbox.terminate()
			sandbox.wantExit(0)
			if f.harvest.APICalls() != 0 || f.raw("alice") != "" {
				t.Error("the sandbox used the Harvest or the Redis in its environment")
			}
		})
	}
}

func TestLiveSandboxCallsTheConfiguredHarvest(t *testing.T) {
	f := newFixture(t, fake.Options{}, testrig.AnyRedis, "HARVEST_CLIENT_ID=", "HARVEST_CLIENT_SECRET=")
	if code := f.launch("harvest-sandbox", "", nil, "--live").Wait(); code != 2 {
		t.Errorf("exit code %d without a token", code)
	}
	sandbox := f.listening(f.launch("harvest-sandbox", "", []string{"HARVEST_ACCESS_TOKEN=" + f.harvest.PersonalToken("owner")}, "--live"))
	if got := curlLine(t, sandbox); !strings.Contains(got, "owner@example.com") {
		t.Errorf("curl printed %s", got)
	}
}

func TestSidecarLinksNoFake(t *testing.T) {
	parallel(t)
	for _, module := range testrig.Must(buildinfo.ReadFile(testrig.Program("harvest-proxy"))).Deps {
		if strings.Contains(module.Path, "miniredis") {
			t.Errorf("the sidecar links %s", module.Path)
		}
	}
	packages := string(testrig.Must(exec.Command("go", "list", "-deps", "harvest-proxy/cmd/harvest-proxy").Output()))
	if strings.Contains(packages, "internal/harvest/fake") || strings.Contains(packages, "internal/test/testrig") {
		t.Error("the sidecar links test code")
	}
	// It finds methods by name, so the linker must keep all of them: 9 MB more.
	if strings.Contains(readFile(testrig.Program("harvest-proxy")), "text/template.(*state).evalField") {
		t.Error("the sidecar executes templates")
	}
}
