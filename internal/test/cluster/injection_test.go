//go:build linux

package cluster

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"harvest-proxy/internal/test/testrig"
)

// An injectionFixture has a gateway with TLS, the injection policy, and three teams with a namespace each.
type injectionFixture struct {
	*fixture
	billing, analytics, support *fixture
	caFile                      string
}

// The rate limit leaves room for one late call of each team. A slow machine can hold a call up for longer than the
// proxy's own margin, so that Harvest counts it in a later window.
const injectionValues = `
injection: {enabled: true}
settings: {PROXY_RATE_LIMIT: 97/15s}
gateway:
  tlsSecret: gateway-tls
  rules:
    - {serviceAccount: %s/invoicer, users: [alice], paths: [/v2/users]}
    - {serviceAccount: %s/*, users: ["*"], readOnly: true}
`

const supportRule = "    - {serviceAccount: %s/default, users: [bob]}\n"

// labelled is the values of a workload that has only the label.
const labelled = "sidecar: null\nlabels: {harvest-proxy: inject}\n"

// The policy acts on the whole cluster, so no other test may install it.
func TestLabelledPodsInAnyNamespaceCallThroughTheGateway(t *testing.T) {
	f := newInjectionFixture(t)
	f.billing.kubectl("create", "serviceaccount", "invoicer")
	f.billing.deploy("app", labelled+"kind: Pod\nspec: {serviceAccountName: invoicer}\n"+obeysSIGTERM)
	f.billing.deploy("stranger", labelled+"kind: Pod\n"+obeysSIGTERM)
	f.analytics.deploy("app", labelled+"kind: Pod\n"+obeysSIGTERM)
	f.support.deploy("app", labelled+"kind: Pod\n"+obeysSIGTERM)

	f.wantTheTemplatesSidecar()
	f.wantOtherPodsLeftAlone()
	for _, team := range f.teams() {
		team.kubectl("wait", "--for=condition=Ready", "pods", "--all", timeoutFlag)
	}
	f.wantExactlyWhatTheRulesAllow()
	f.wantPodsOfEveryShapeToCall()
	f.wantOneRateLimit()
	f.wantARemovedRuleToApplyWithoutARestart()
	f.wantARollingUpdateToFailNoCall()
}

func newInjectionFixture(t *testing.T) *injectionFixture {
	f := &injectionFixture{fixture: newFixture(t, "--limited")}
	f.billing = f.newTeam()
	f.analytics = f.newTeam()
	f.support = f.newTeam()
	caFile, certFile, keyFile := testrig.Certificates(t, f.gatewayHost())
	f.caFile = caFile
	f.kubectl("create", "secret", "tls", "gateway-tls", "--cert", certFile, "--key", keyFile)

	t.Cleanup(func() {
		const kinds = "mutatingadmissionpolicybinding,mutatingadmissionpolicy"
		f.kubectl("delete", "--ignore-not-found", kinds, "harvest-proxy-inject-"+f.name)
	})
	f.installGateway(f.valuesWithoutSupport()+fmt.Sprintf(supportRule, f.support.name), "--set-file=gateway.ca="+caFile)
	f.connect("bob", 24*time.Hour)
	f.eventually("the policy applies", func() bool { return f.admit(labelled, "{.spec.initContainers}") != "" })
	return f
}

func (f *injectionFixture) valuesWithoutSupport() string {
	return fmt.Sprintf(injectionValues, f.billing.name, f.analytics.name)
}

func (f *injectionFixture) teams() []*fixture { return []*fixture{f.billing, f.analytics, f.support} }

// admit returns part of the pod that the API server would make from the application's chart with these values.
func (f *injectionFixture) admit(values, jsonPath string) string {
	f.t.Helper()
	// Kubernetes' own token is left out, because its volume has a random name.
	pod := f.pipe(values, "helm", "template", "pod", "./application", "--values=-",
		"--set=kind=Pod,spec.automountServiceAccountToken=false", "--set-file=harvest-proxy.gateway.ca="+f.caFile)
	return f.pipe(pod, "kubectl", "create", "--dry-run=server", "--filename=-", "--output=jsonpath="+jsonPath)
}

const annotationsAndSpec = "{.metadata.annotations}{.spec}"

// The checks of deploy compare the template with the kustomize component.
func (f *injectionFixture) wantTheTemplatesSidecar() {
	for _, httpsProxy := range []bool{false, true} {
		annotations := fmt.Sprintf(`annotations: {harvest-proxy/user: alice, harvest-proxy/https-proxy: "%t"}`, httpsProxy)
		arguments := fmt.Sprintf(`sidecar: {gateway: "https://%s:7483", httpsProxy: %t}`, f.gatewayHost(), httpsProxy)
		injected := f.admit(labelled+annotations, annotationsAndSpec)
		templated := f.admit(arguments+"\n"+annotations, annotationsAndSpec)
		if injected != templated {
			f.t.Errorf("the policy makes\n%s\nand the template makes\n%s", injected, templated)
		}
	}
}

func (f *injectionFixture) wantOtherPodsLeftAlone() {
	for _, values := range []string{"sidecar: null", "sidecar: null\nlabels: {harvest-proxy: other}"} {
		if got := f.admit(values, annotationsAndSpec); strings.Contains(got, "harvest-proxy") {
			f.t.Errorf("a pod without the label became %s", got)
		}
	}
	for _, hasSidecar := range []string{
		"container: {name: harvest-proxy}",
		`spec: {initContainers: [{name: harvest-proxy, image: own, securityContext: ` + restricted + `}]}`,
	} {
		got := f.admit(labelled+hasSidecar, annotationsAndSpec)
		if got != f.admit("sidecar: null\n"+hasSidecar, annotationsAndSpec) {
			f.t.Errorf("a pod that had the sidecar became %s", got)
		}
	}
}

func (f *injectionFixture) wantExactlyWhatTheRulesAllow() {
	for _, call := range []struct {
		team                    *fixture
		pod, method, path, want string
	}{
		{team: f.billing, pod: "app", method: "GET", path: "alice/v2/users/me", want: "alice@example.com"},
		{team: f.billing, pod: "app", method: "GET", path: "bob/v2/users/me", want: "status=403"},
		{team: f.billing, pod: "app", method: "GET", path: "alice/v2/time_entries", want: "status=403"},
		{team: f.billing, pod: "stranger", method: "GET", path: "alice/v2/users/me", want: "status=403"},
		{team: f.analytics, pod: "app", method: "GET", path: "alice/v2/time_entries", want: "status=200"},
		{team: f.analytics, pod: "app", method: "GET", path: "bob/v2/users/me", want: "bob@example.com"},
		{team: f.analytics, pod: "app", method: "POST", path: "bob/v2/time_entries", want: "status=403"},
		{team: f.support, pod: "app", method: "GET", path: "bob/v2/time_entries", want: "status=200"},
		{team: f.support, pod: "app", method: "GET", path: "alice/v2/users/me", want: "status=403"},
	} {
		response := call.team.run(curlCommand(call.pod, "--request", call.method, "http://127.0.0.1:7480/u/"+call.path)...)
		wantText(f.t, response, call.want)
	}
	report := f.billing.kubectl("exec", "app", "--container=harvest-proxy", "--", "harvest-proxy", "doctor")
	wantText(f.t, report, f.billing.name+"/invoicer")
	f.billing.kubectl("exec", "app", "--", "test", "!", "-e", "/run/secrets/harvest-proxy")
}

const restricted = `{runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}, allowPrivilegeEscalation: false, ` +
	`capabilities: {drop: [ALL]}}`

// crowdedJob has something of its own in each place that the policy touches, and other ids than the sidecar's.
const crowdedJob = `
kind: Job
annotations: {harvest-proxy/user: bob}
container: &container
  command: [curl, --silent, --show-error, --fail-with-body, $(ME)]
  env:
    - {name: ME, value: $(HARVEST_BASE_URL)/users/me}
    - {name: HARVEST_BASE_URL, value: own}
    - {name: POD, valueFrom: {fieldRef: {fieldPath: metadata.name}}}
  volumeMounts: [{name: own, mountPath: /own}]
  securityContext: ` + restricted + `
spec:
  securityContext: {runAsUser: 1000, runAsGroup: 1000, fsGroup: 2000}
  volumes: [{name: own, emptyDir: {}}]
  initContainers: [{<<: *container, name: first, image: ` + applicationImage + `}]
`

func (f *injectionFixture) wantPodsOfEveryShapeToCall() {
	team := f.analytics
	team.deploy("crowded", labelled+crowdedJob)
	team.deploy("by-host", labelled+callByHostName+`annotations: {harvest-proxy/user: alice, harvest-proxy/https-proxy: "true"}`)

	team.awaitJob("crowded")
	for _, container := range []string{"first", "application"} {
		wantText(f.t, team.kubectl("logs", "job/crowded", "--container", container), "bob@example.com")
	}
	names := team.field("pod/"+team.podsOf("crowded")[0], "{.spec.initContainers[*].name}, {.spec.containers[0].env[*].name}")
	if names != "harvest-proxy first, HARVEST_BASE_URL ME POD" {
		f.t.Errorf("the init containers and the variables are %s", names)
	}
	team.awaitJob("by-host")
	wantText(f.t, team.kubectl("logs", "job/by-host", "--container=application"), "alice@example.com")
}

// Each team asks for less than the account's 100 calls in 15 seconds, and together they ask for more.
func (f *injectionFixture) wantOneRateLimit() {
	const calls = 45
	users := []string{"alice", "alice", "bob"}
	var callers sync.WaitGroup
	for i, team := range f.teams() {
		// The query differs in each call, so that none is merged with another.
		url := fmt.Sprintf("http://127.0.0.1:7480/u/%s/v2/users/me?team=%d&call=[1-%d]", users[i], i, calls)
		callers.Go(func() {
			responses, _ := team.try(curlCommand("app", url)...)
			if strings.Count(responses, "status=200") != calls {
				f.t.Errorf("not all the calls of team %d have succeeded: %s", i, responses)
			}
		})
	}
	callers.Wait()
	if throttled := f.harvest.state().Throttled; throttled > 0 {
		f.t.Errorf("Harvest has throttled %d calls", throttled)
	}
}

func (f *injectionFixture) wantARemovedRuleToApplyWithoutARestart() {
	processes := func() string {
		return f.kubectl("get", "pods", "--selector=harvest-proxy=standalone", "--output=jsonpath={..containerID}")
	}
	before := processes()
	f.install("deploy/helm", "--reuse-values", "--values", f.writeFile("fewer.yaml", f.valuesWithoutSupport()))
	f.eventually("the removed rule allows nothing", func() bool {
		return strings.Contains(f.support.run(whoAmI("app", "bob")...), "status=403")
	})
	wantText(f.t, f.analytics.run(whoAmI("app", "bob")...), "status=200")
	if processes() != before {
		f.t.Error("a changed rule has restarted the gateway")
	}
}

func (f *injectionFixture) wantARollingUpdateToFailNoCall() {
	f.analytics.deploy("web", labelled+"replicas: 1\nspec: {"+f.findsHarvest()+"}")
	pods := f.analytics.awaitTraffic("web")

	old := f.pods("harvest-proxy=standalone")
	f.kubectl("rollout", "restart", standalone)
	f.awaitRollout(standalone)
	f.eventually("the old gateway pods have gone", func() bool {
		return !slices.ContainsFunc(f.pods("harvest-proxy=standalone"), func(pod string) bool { return slices.Contains(old, pod) })
	})
	f.harvest.awaitCalls(pods...)
}
