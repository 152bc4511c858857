package deploycheck

import (
	"fmt"
	"strings"
	"testing"

	admission "k8s.io/api/admissionregistration/v1beta1"

	"harvest-proxy/internal/test/testrig"
)

const (
	withInjection = "--set=gateway.enabled=true,injection.enabled=true"
	servesBeta    = "--api-versions=admissionregistration.k8s.io/v1beta1/MutatingAdmissionPolicy"
	servesStable  = "--api-versions=admissionregistration.k8s.io/v1/MutatingAdmissionPolicy"
	// toGateway gives the template the URL that the component has.
	toGateway = "--set=arguments.gateway=http://harvest-proxy-gateway.harvest-proxy.svc:7483"
)

// The cluster tests compare the template's sidecar with the one that the policy injects.
func TestHelmAndKustomizeAddTheSameForwarder(t *testing.T) {
	workloads := strings.Join([]string{exampleWorkloads(), crowdedJob, similarNamesJob, everyKindOfWorkload()}, "---\n")
	dir, flag := workloadsChart(t, workloads)
	withEachKustomizer(t, func(t *testing.T, k kustomizer) {
		for _, httpsProxy := range []bool{false, true} {
			byHelm := template(t, dir, flag, toGateway, fmt.Sprint("--set=arguments.httpsProxy=", httpsProxy))
			wantSame(t, k.build(t, kustomizationWith(t, "forwarder", workloads, httpsProxy, "")), byHelm)
		}
	})
}

func TestTheManualsPatchGivesTheComponentAPrivateCA(t *testing.T) {
	const ca = "-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----\n"
	workload := readFile(manifests + "/examples/deployment/deployment.yaml")
	patch := strings.Replace(yamlUnder(t, "gateway.md", "With kustomize", 2)[1], "…", "MIIB", 1)
	dir, flag := workloadsChart(t, workload)
	caFlag := "--set-file=harvest-proxy.gateway.ca=" + testrig.File(t, ca)
	withEachKustomizer(t, func(t *testing.T, k kustomizer) {
		byHelm := template(t, dir, flag, caFlag, strings.Replace(toGateway, "http:", "https:", 1))
		wantSame(t, k.build(t, kustomizationWith(t, "forwarder", workload, false, patch)), byHelm)
	})
}

func TestAForwarderNeedsNoObjectAndLeavesTheGracePeriod(t *testing.T) {
	dir, flag := workloadsChart(t, crowdedJob)
	pod := template(t, dir, flag, toGateway, "--set=arguments.user=alice").pods()["crowded"]
	for _, unwanted := range []string{`"secret"`, "configMap", "preStop", "PROXY_CALLER", "terminationGracePeriodSeconds"} {
		if strings.Contains(asJSON(pod), unwanted) {
			t.Errorf("the pod has %s", unwanted)
		}
	}
	if pod.Annotations["harvest-proxy/user"] != "alice" || len(pod.Spec.Containers[0].VolumeMounts) > 0 {
		t.Errorf("the pod lacks its user, or the application has the token: %s", asJSON(pod))
	}
}

func TestTemplateRefusesWhatAForwarderCannotStartWith(t *testing.T) {
	dir, flag := workloadsChart(t, crowdedJob)
	const gateway = "arguments.gateway=http://gateway:7483,"
	wantRefusals(t, dir, flag, map[string]string{
		"arguments.gateway=true":                                 "must be a URL",
		"arguments.gateway=gateway:7483":                         "must be a URL",
		gateway + "arguments.settings.PROXY_READ_ONLY=true":      "in the gateway's rules",
		gateway + "arguments.settings.PROXY_ALLOWED_PATHS=/v2":   "in the gateway's rules",
		gateway + "harvest-proxy.settings.PROXY_ALLOWED_USERS=a": "in the gateway's rules",
	})
}

func TestInjectionUsesTheVersionThatTheClusterServes(t *testing.T) {
	stable := runHelm(t, "template", "release", chart, withInjection, servesBeta, servesStable)
	if strings.Count(stable, "apiVersion: admissionregistration.k8s.io/v1\n") != 2 {
		t.Errorf("the policy and its binding are not both stable in:\n%s", stable)
	}
	wantRefusals(t, chart, withGateway, map[string]string{"injection.enabled=true": "deploy/kubernetes/forwarder"})
	wantRefusals(t, chart, servesBeta, map[string]string{"injection.enabled=true": "needs gateway.enabled"})
}

func TestInjectionFailsClosedAndFollowsTheValues(t *testing.T) {
	policy := every[*admission.MutatingAdmissionPolicy](template(t, chart, withInjection, servesBeta, valuesFlag(t, `
platformAssignsIDs: true
image: {tag: "2"}
sidecar: {resources: {limits: {cpu: 77m}}}
settings: {HARVEST_API_VERSION: v1}
`)))[0].Spec
	if *policy.FailurePolicy != admission.Fail {
		t.Error("the policy fails open")
	}
	parts := policy.Variables[0].Expression
	for text, want := range map[string]bool{"harvest-proxy:2": true, "77m": true, "runAsUser": false, "/v2": false} {
		if strings.Contains(parts, text) != want {
			t.Errorf("the policy is wrong about %s: %s", text, parts)
		}
	}
}
