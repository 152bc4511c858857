//go:build linux

package cluster

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

// installGateway installs the chart with the gateway and further values in YAML, and connects alice.
func (f *fixture) installGateway(values string, helmFlags ...string) {
	f.t.Helper()
	f.t.Cleanup(func() {
		f.kubectl("delete", "--ignore-not-found", "clusterrole,clusterrolebinding", "harvest-proxy-gateway-"+f.name)
	})
	flags := []string{"--set=gateway.enabled=true", "--values", f.writeFile("gateway.yaml", values)}
	f.install("deploy/helm", append(flags, helmFlags...)...)
	f.connect("alice", 24*time.Hour)
	f.eventually("the gateway's Service works", func() bool {
		_, ok := f.try("kubectl", "exec", "harvest", "--", "nc", "-w", "2", "harvest-proxy-gateway", "7483", "-e", "true")
		return ok
	})
}

func (f *fixture) gatewayHost() string { return "harvest-proxy-gateway." + f.name + ".svc" }

// newTeam returns a further namespace, which has no object of the proxy's.
func (f *fixture) newTeam() *fixture {
	f.t.Helper()
	team := &fixture{namespace: newNamespace(f.t), harvest: f.harvest}
	team.copyIn(f.path("application"), "application")
	return team
}

// findsHarvest is a field of a pod's spec, with which "testapp call" can send its reports from another namespace.
func (f *fixture) findsHarvest() string {
	return fmt.Sprintf("dnsConfig: {searches: [%s.svc.cluster.local]}", f.name)
}

func allowsAlice(team *fixture) string {
	return fmt.Sprintf("gateway: {rules: [{serviceAccount: %s/default, users: [alice]}]}", team.name)
}

func TestARestartOfTheAPIServerFailsNoCallThroughTheGateway(t *testing.T) {
	theCluster(t)
	if node == nil {
		t.Skip("only the API server of -node can be restarted")
	}
	f := newSerialFixture(t)
	f.installGateway(allowsAlice(f))
	f.deploy("web", fmt.Sprintf(`sidecar: {gateway: "http://%s:7483"}`, f.gatewayHost()))
	pods := f.awaitTraffic("web")
	// These pods keep their connections. One that seldom calls needs this to come back to the replica that knows its token.
	wantText(t, f.field("service/harvest-proxy-gateway", "{.spec.sessionAffinity}"), "ClientIP")

	started := f.apiServerStart()
	err := node.RestartAPIServer()
	if err != nil {
		t.Fatal(err)
	}
	f.eventually("another API server is ready", func() bool {
		_, ready := f.try("kubectl", "get", "--raw=/readyz")
		return ready && f.apiServerStart() != started
	})
	f.harvest.awaitCalls(pods...)
	// The tokens of new pods need the new API server.
	f.restart("web")
}

// apiServerStart returns the line of the API server's metrics that says when it started.
func (f *fixture) apiServerStart() string {
	f.t.Helper()
	return f.shell("kubectl get --raw=/metrics | grep ^process_start_time_seconds")
}

const forwarderOverlay = `
resources: [deployment.yaml]
components: [../deploy/kubernetes/forwarder, ../deploy/kubernetes/https-proxy]
images: [{name: harvest-proxy, newName: registry.example/harvest-proxy, newTag: 1.0.0}]
replicas: [{name: timesheets, count: 1}]
patches:
  - target: {kind: Deployment}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: any}
      spec:
        template:
          spec:
            %s
            hostAliases: [{ip: 127.0.0.1, hostnames: [api.harvestapp.com]}]
            initContainers:
              - name: harvest-proxy
                env: [{name: PROXY_GATEWAY_URL, value: %q}]
`

func TestTheTemplateAndTheComponentForwardFromAnotherNamespace(t *testing.T) {
	f := newFixture(t)
	team := f.newTeam()
	f.installGateway(allowsAlice(team))
	url := "http://" + f.gatewayHost() + ":7483"

	team.deploy("moved", callByHostName+fmt.Sprintf(
		`sidecar: {gateway: %q, httpsProxy: true, settings: {PROXY_LISTEN: "localhost:9480", PROXY_OPS_LISTEN: ":9481"}}`, url))
	team.deploy("ordinary", fmt.Sprintf(
		"replicas: 1\nspec: {%s}\nsidecar: {gateway: %q, native: false}", f.findsHarvest(), url))
	team.writeFile("own/kustomization.yaml", fmt.Sprintf(forwarderOverlay, f.findsHarvest(), url))
	team.run("cp", "deploy/kubernetes/examples/deployment/deployment.yaml", "own")
	team.kubectl("apply", "--kustomize", "own")

	team.awaitJob("moved")
	wantText(t, team.kubectl("logs", "job/moved", "--container=application"), "alice@example.com")
	pod := team.awaitTraffic("timesheets")[0]
	response := team.run(curlCommand(pod, "--header", "X-Harvest-User: alice", "https://api.harvestapp.com/v2/users/me")...)
	wantText(t, response, "alice@example.com")
	team.awaitTraffic("ordinary")
	team.restart("ordinary")
}

func TestTheGatewaysAccountCanOnlyReviewTokens(t *testing.T) {
	theCluster(t)
	t.Parallel()
	ns := newNamespace(t)
	manifests := ns.run("helm", "template", "harvest-proxy", "deploy/helm", "--set=gateway.enabled=true,standalone.replicas=0",
		"--set=redis.enabled=false,settings.REDIS_URL=redis://unused")
	ns.apply(manifests)
	t.Cleanup(func() { ns.pipe(manifests, "kubectl", "delete", "--filename=-") })

	rights := func(account string) (lines []string) {
		as := "--as=system:serviceaccount:" + ns.name + ":" + account
		for line := range strings.Lines(ns.kubectl("auth", "can-i", "--list", as)) {
			lines = append(lines, strings.Join(strings.Fields(line), " "))
		}
		return lines
	}
	ofEveryAccount := rights("default")
	account := ns.field(standalone, "{.spec.template.spec.serviceAccountName}")
	var further []string
	ns.eventually("the role applies", func() bool {
		further = slices.DeleteFunc(rights(account), func(right string) bool { return slices.Contains(ofEveryAccount, right) })
		return len(further) > 0
	})
	if !slices.Equal(further, []string{"tokenreviews.authentication.k8s.io [] [] [create]"}) {
		t.Errorf("the account has the rights %q", further)
	}
}
