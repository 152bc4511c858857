//go:build linux

package cluster

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// shortLife makes the pods refresh again and again during a test.
const shortLife = 30 * time.Second

func TestARollingUpdateFailsNoCall(t *testing.T) {
	f := installedFixture(t)
	f.deploy("web", "replicas: 3")
	f.awaitTraffic("web")
	f.connect("alice", shortLife)
	for f.restart("web"); f.harvest.state().TokenCalls < 2; {
		f.restart("web")
	}
	f.wantGrantKept("alice")
}

func TestARestartOfRedisFailsNoCall(t *testing.T) {
	f := installedFixture(t)
	f.connect("bob", 24*time.Hour)
	f.deploy("web", "")
	pods := f.awaitTraffic("web")

	f.kubectl("scale", "statefulset/harvest-proxy-redis", "--replicas=0")
	f.kubectl("wait", "--for=delete", "pod/harvest-proxy-redis-0", timeoutFlag)
	for _, pod := range pods {
		f.awaitLog(pod, "Redis is unavailable")
	}
	f.harvest.awaitCalls(pods...)
	f.kubectl("scale", "statefulset/harvest-proxy-redis", "--replicas=1")
	f.awaitInstallation()

	// The sidecars have never read bob's grant, so it must come from Redis's volume.
	f.eventually("a sidecar reads from Redis again", func() bool {
		return strings.Contains(f.run(whoAmI(pods[0], "bob")...), "bob@example.com")
	})
	f.harvest.awaitCalls(pods...)
}

func TestAHelmUpgradeFromTheLastReleaseAndARollbackFailNoCall(t *testing.T) {
	f := newFixture(t)
	releasedChart := filepath.Join(testrig.Checkout(t, lastRelease), "deploy/helm")
	f.copyIn("testdata/application", "released")
	f.copyIn(releasedChart, "released/charts/harvest-proxy")
	f.install(releasedChart, "--set-string=image.tag="+lastRelease)
	f.connect("alice", 24*time.Hour)
	f.run("helm", "install", "web", "./released", "--set-string=harvest-proxy.image.tag="+lastRelease)
	pods := f.awaitTraffic("web")
	wantVersion := func(workload, version string) {
		t.Helper()
		wantText(t, f.kubectl("exec", workload, "--container=harvest-proxy", "--", "harvest-proxy", "version"), version)
	}
	wantVersion(pods[0], lastRelease)

	// The old sidecars must take up the tokens that the new standalone proxy stores.
	f.install("deploy/helm", "--reuse-values", "--set=image.tag=1.0.0")
	f.awaitOneStandalonePod()
	wantVersion(standalone, "1.0.0")
	f.wantGrantKept("alice")
	f.harvest.awaitCalls(pods...)

	f.run("helm", "upgrade", "web", "./application", "--reset-values")
	f.harvest.awaitLastCalls(pods...)
	pods = f.awaitTraffic("web")
	wantVersion(pods[0], "1.0.0")

	f.run("helm", "rollback", "harvest-proxy")
	f.awaitOneStandalonePod()
	wantVersion(standalone, lastRelease)
	f.wantGrantKept("alice")
	f.harvest.awaitCalls(pods...)
}

// awaitOneStandalonePod waits until a rollout has left only the new pod.
func (f *fixture) awaitOneStandalonePod() {
	f.t.Helper()
	f.awaitRollout(standalone)
	f.eventually("the old standalone pod has gone", func() bool { return len(f.pods("harvest-proxy=standalone")) == 1 })
}
