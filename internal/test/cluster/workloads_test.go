//go:build linux

package cluster

import (
	"testing"
)

func TestAJobAndItsInitContainerCallHarvestAndTheJobEnds(t *testing.T) {
	f := installedFixture(t)
	f.deploy("report", `
kind: Job
initContainer:
  command: [curl, --silent, --show-error, --fail-with-body, $(HARVEST_BASE_URL)/users/me]
  env: [{name: HARVEST_BASE_URL, value: "http://127.0.0.1:7480/v2"}]
container:
  command: [curl, --silent, --show-error, --fail-with-body, $(HARVEST_BASE_URL)/users/me]
`)
	f.awaitJob("report")
	for _, container := range []string{"first", "application"} {
		wantText(t, f.kubectl("logs", "job/report", "--container", container), "alice@example.com")
	}
	wantText(t, f.field("pod/"+f.podsOf("report")[0], "{.status.initContainerStatuses[0].state}"), `"exitCode":0`)
}

// callByHostName is for a Job. If its call went past the sidecar, the alias would keep it inside the pod.
const callByHostName = `
kind: Job
spec:
  hostAliases: [{ip: 127.0.0.1, hostnames: [api.harvestapp.com]}]
container:
  command: [curl, --silent, --show-error, --fail-with-body, "https://api.harvestapp.com/v2/users/me"]
`

func TestAClientWithABuiltInHostWorksThroughHTTPSProxy(t *testing.T) {
	f := installedFixture(t)
	f.deploy("native", callByHostName+"sidecar: {httpsProxy: true}")
	f.deploy("moved", callByHostName+`sidecar: {httpsProxy: true, settings: {PROXY_LISTEN: "localhost:9480"}}`)
	for _, job := range []string{"native", "moved"} {
		f.awaitJob(job)
		wantText(t, f.kubectl("logs", "job/"+job, "--container=application"), "alice@example.com")
	}
}

func TestTheRecipeWithoutNativeSidecarsFailsNoCallAndEndsAJob(t *testing.T) {
	f := installedFixture(t)
	f.deploy("web", "sidecar: {native: false}")
	f.deploy("report", `
kind: Job
spec: {shareProcessNamespace: true, terminationGracePeriodSeconds: 1}
container:
  command: [sh, -c, "trap 'pkill -TERM -x harvest-proxy' EXIT; testapp call --calls 1"]
sidecar: {native: false}
`)
	f.awaitJob("report")
	f.harvest.awaitLastCalls(f.podsOf("report")...)
	f.awaitTraffic("web")
	f.restart("web")
}

func TestAnApplicationCanHaveTheSidecarsUsualPorts(t *testing.T) {
	f := installedFixture(t)
	f.deploy("web", `
replicas: 1
container:
  args: [--listen, ":7480", --listen, ":7481"]
sidecar:
  settings: {PROXY_LISTEN: "localhost:9480", PROXY_OPS_LISTEN: ":9481"}
`)
	pod := f.awaitTraffic("web")[0]
	port := f.field("pod/"+pod, `{.spec.initContainers[0].ports[?(@.name=="harvest-ops")].containerPort}`)
	wantText(t, f.run(curlCommand(pod, "http://127.0.0.1:"+port+"/metrics")...), "harvest_proxy_requests_total")
	f.restart("web")
}

func TestAnApplicationDoesNotStartBesideASidecarThatCannot(t *testing.T) {
	f := installedFixture(t)
	f.deploy("web", `
kind: Pod
sidecar:
  settings: {PROXY_ENCRYPTION_KEYS_FILE: /missing}
`)
	f.awaitLog("web", "PROXY_ENCRYPTION_KEYS_FILE")
	f.eventually("the sidecar has been restarted", func() bool {
		return f.field("pod/web", "{.status.initContainerStatuses[0].restartCount}") != "0"
	})
	wantText(t, f.field("pod/web", "{.status.containerStatuses[0].state}"), "PodInitializing")
}
