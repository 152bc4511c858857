//go:build linux

package cluster

import (
	"fmt"
	"regexp"
	"slices"
	"testing"
	"time"

	"harvest-proxy/internal/harvest/fake"
)

// A fixture is a namespace that has a fake Harvest and the proxy's Secret.
type fixture struct {
	*namespace
	harvest fakeHarvest
}

// fakeValues is a file of values that point the chart at the fake Harvest.
const fakeValues = "fake-harvest.yaml"

// fakeSettings are indented to go under a top-level key. By default, the fake has no rate limit.
const fakeSettings = `
  HARVEST_UPSTREAM_URL: ` + APIURL + `
  HARVEST_AUTH_URL: ` + AuthURL + `
  PROXY_RATE_LIMIT: 100/1s
`

// noSweep leaves refreshing to the requests that a test makes.
const noSweep = "--set=settings.PROXY_SWEEP_INTERVAL=8760h"

const standalone = "deploy/harvest-proxy"

// newFixture also makes a test parallel. The flags are those of "testapp harvest".
func newFixture(t testing.TB, harvestFlags ...string) *fixture {
	t.Helper()
	theCluster(t)
	if test, ok := t.(*testing.T); ok {
		test.Parallel()
	}
	return newSerialFixture(t, harvestFlags...)
}

// newSerialFixture is for a test that disturbs the whole cluster. It ends before any parallel test begins its work.
func newSerialFixture(t testing.TB, harvestFlags ...string) *fixture {
	t.Helper()
	ns := newNamespace(t)
	f := &fixture{namespace: ns, harvest: startHarvest(ns, harvestFlags)}
	f.writeFile(fakeValues, "settings:"+fakeSettings)
	f.copyIn("testdata/application", "application")
	f.copyIn(f.path("deploy/helm"), "application/charts/harvest-proxy")

	// The quickstart has the reader fill in these two.
	state := f.harvest.state()
	export := fmt.Sprintf("export HARVEST_CLIENT_ID=%q HARVEST_CLIENT_SECRET=%q", state.ClientID, state.ClientSecret)
	commands := codeBlocks(t, "quickstart.md", "2. Create the Secret", 1)[0]
	f.shell(regexp.MustCompile("export .*").ReplaceAllLiteralString(commands, export))
	return f
}

// installedFixture is a fixture with the chart installed, and a grant for alice.
func installedFixture(t testing.TB, helmFlags ...string) *fixture {
	t.Helper()
	f := newFixture(t)
	f.install("deploy/helm", helmFlags...)
	f.connect("alice", 24*time.Hour)
	return f
}

// install installs or upgrades the proxy's chart.
func (f *fixture) install(chart string, helmFlags ...string) {
	f.t.Helper()
	f.run(slices.Concat([]string{"helm", "upgrade", "--install", "harvest-proxy", chart, "--values", fakeValues}, helmFlags)...)
	f.awaitInstallation()
}

// awaitInstallation waits until the standalone proxy runs, and reaches Redis.
func (f *fixture) awaitInstallation() {
	f.t.Helper()
	f.awaitRollout("statefulset/harvest-proxy-redis")
	f.awaitRollout(standalone)
	f.eventually("the standalone proxy reaches Redis", func() bool {
		_, ok := f.try("kubectl", "exec", standalone, "--", "harvest-proxy", "grants", "list")
		return ok
	})
}

// cli runs a command of the proxy in the standalone pod.
func (f *fixture) cli(args ...string) string {
	f.t.Helper()
	return f.kubectl(slices.Concat([]string{"exec", standalone, "--", "harvest-proxy"}, args)...)
}

// connect stores a grant whose access tokens last for life.
func (f *fixture) connect(user string, life time.Duration) {
	f.t.Helper()
	f.put(user, f.harvest.authorize(user, life), time.Now().Add(life))
}

// connectExpired stores a grant that serves only after a refresh.
func (f *fixture) connectExpired(user string) {
	f.t.Helper()
	f.put(user, f.harvest.authorize(user, 24*time.Hour), time.Now().Add(-time.Hour))
}

func (f *fixture) put(user string, tokens fake.Tokens, expires time.Time) {
	f.t.Helper()
	record := fmt.Sprintf(`{"access_token": %q, "refresh_token": %q, "expires_at": %q, "account_id": "%d"}`,
		tokens.AccessToken, tokens.RefreshToken, expires.Format(time.RFC3339), fake.DefaultAccount.ID)
	f.pipe(record, "kubectl", "exec", "--stdin", standalone, "--", "harvest-proxy", "grants", "put", user)
}

// wantGrantKept checks that Redis has the user's one valid refresh token.
func (f *fixture) wantGrantKept(user string) {
	f.t.Helper()
	before := f.harvest.state().TokenCalls
	wantText(f.t, f.cli("grants", "refresh", user, "--json"), `"active"`)
	f.harvest.awaitTokenCalls(before + 1)
}

// deploy installs or upgrades the chart in testdata/application, with values in YAML.
func (f *fixture) deploy(name, values string) {
	f.t.Helper()
	f.pipe(values, "helm", "upgrade", "--install", name, "./application", "--values=-")
}

// podsOf returns the pods of a workload.
func (f *fixture) podsOf(name string) []string {
	f.t.Helper()
	return f.pods("app.kubernetes.io/name=" + name)
}

// awaitTraffic waits until a Deployment of "testapp call" is rolled out and calls. It returns the pods.
func (f *fixture) awaitTraffic(name string) []string {
	f.t.Helper()
	f.awaitRollout("deploy/" + name)
	f.eventually("the old pods of "+name+" have gone", func() bool {
		return fmt.Sprint(len(f.podsOf(name))) == f.field("deploy/"+name, "{.spec.replicas}")
	})
	pods := f.podsOf(name)
	f.harvest.awaitCalls(pods...)
	return pods
}

// restart replaces the pods of such a Deployment. No call may fail, in the old pods or in the new.
func (f *fixture) restart(name string) {
	f.t.Helper()
	old := f.podsOf(name)
	f.kubectl("rollout", "restart", "deploy/"+name)
	f.harvest.awaitLastCalls(old...)
	f.awaitTraffic(name)
}

// awaitJob waits until a Job has completed, and fails if it does.
func (f *fixture) awaitJob(name string) {
	f.t.Helper()
	f.eventually("the Job "+name+" completes", func() bool {
		if f.field("job/"+name, "{.status.failed}") != "" {
			f.t.Fatalf("the Job %s has failed", name)
		}
		return f.field("job/"+name, "{.status.succeeded}") != ""
	})
}

// curlCommand calls a URL from a pod's application, and prints the response's status after its body.
func curlCommand(pod string, args ...string) []string {
	return slices.Concat([]string{"kubectl", "exec", pod, "--",
		"curl", "--silent", "--show-error", "--max-time", "60", "--write-out", " status=%{http_code}"}, args)
}

// whoAmI is a command that calls Harvest through a pod's sidecar.
func whoAmI(pod, user string) []string {
	return curlCommand(pod, "http://127.0.0.1:7480/u/"+user+"/v2/users/me")
}
