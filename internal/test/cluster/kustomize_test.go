//go:build linux

package cluster

import (
	"strings"
	"testing"
	"time"
)

// kustomizedFixture takes the manual's steps for kustomize, with the one inside kubectl, and connects alice.
func kustomizedFixture(t *testing.T) *fixture {
	f := newFixture(t)
	f.appendToFile("deploy/kubernetes/shared/settings.yaml", fakeSettings)
	f.shell(codeBlocks(t, "deploying.md", "Installing with kustomize", 1)[0])
	f.connect("alice", 24*time.Hour)
	return f
}

func TestTheKustomizeStepsAndExamplesWorkUnderTheRestrictedProfile(t *testing.T) {
	f := kustomizedFixture(t)
	f.kubectl("apply", "--kustomize", "deploy/kubernetes/examples/deployment")
	f.kubectl("apply", "--kustomize", "deploy/kubernetes/examples/cronjob")
	f.kubectl("create", "job", "report", "--from=cronjob/nightly-report")
	f.awaitJob("report")
	wantText(t, f.kubectl("logs", "job/report", "--container=report"), `{"time_entries":[{`)
	f.awaitTraffic("timesheets")

	// This shows that the profile is enforced.
	refusal, _ := f.try("kubectl", "run", "unrestricted", "--image", applicationImage)
	wantText(t, refusal, `violates PodSecurity "restricted`)
}

// overlay changes the example Deployment. The alias keeps a call that goes past the sidecar inside the pod.
const overlay = `
resources: [../deploy/kubernetes/examples/deployment]
replicas: [{name: timesheets, count: 1}]
patches:
  - target: {kind: Deployment}
    patch: |
      - op: add
        path: /spec/template/spec/hostAliases
        value: [{ip: 127.0.0.1, hostnames: [api.harvestapp.com]}]
`

func TestKubectlAppliesTheHTTPSProxyComponentAndMovesThePorts(t *testing.T) {
	f := kustomizedFixture(t)
	f.writeFile("https/kustomization.yaml", overlay+"components: [../deploy/kubernetes/https-proxy]")
	f.kubectl("apply", "--kustomize", "https")
	pod := f.awaitTraffic("timesheets")[0]
	response := f.run(curlCommand(pod, "--header", "X-Harvest-User: alice", "https://api.harvestapp.com/v2/users/me")...)
	wantText(t, response, "alice@example.com")

	takeTheUsualPorts := strings.Replace(overlay, "      - op: add", `      - op: add
        path: /spec/template/spec/containers/0/args
        value: [--listen, ":7480", --listen, ":7481"]
      - op: add`, 1)
	f.writeFile("listening/kustomization.yaml", takeTheUsualPorts)
	f.writeFile("moved/kustomization.yaml", "resources: [../listening]\n"+codeBlocks(t, "deploying.md", "Moving the sidecar's ports", 1)[0])
	f.kubectl("apply", "--kustomize", "moved")
	f.harvest.awaitLastCalls(pod)
	f.awaitTraffic("timesheets")
}
