//go:build linux

package cluster

import (
	"slices"
	"strings"
	"testing"
	"time"
)

func TestAnUpgradeWithABadSettingChangesNothing(t *testing.T) {
	f := installedFixture(t)
	upgrade := []string{"helm", "upgrade", "harvest-proxy", "deploy/helm", "--reuse-values", "--set"}
	refusal, ok := f.try(append(upgrade, "settings.PROXY_MAX_WAIT=15")...)
	if ok || f.field("configmap/harvest-proxy", "{.data.PROXY_MAX_WAIT}") != "" {
		t.Fatalf("the setting was taken:\n%s", refusal)
	}
	wantText(t, refusal, "PROXY_MAX_WAIT")

	f.run(append(upgrade, "settings.PROXY_MAX_WAIT=15s")...)
	f.startPod("report", "container: {args: [--calls=1]}")
}

// platformValues are for a platform with rules. The images have no registry to be pulled from.
const platformValues = `
image: {pullPolicy: Never}
platformAssignsIDs: true
standalone: &rules
  podLabels: {team: finance}
  priorityClassName: system-cluster-critical
  affinity:
    nodeAffinity:
      requiredDuringSchedulingIgnoredDuringExecution:
        nodeSelectorTerms: [{matchExpressions: [{key: kubernetes.io/os, operator: In, values: [linux]}]}]
  podSecurityContext: {fsGroupChangePolicy: OnRootMismatch}
  securityContext: {privileged: false}
redis: *rules
`

// assignIDs does to each workload what OpenShift does to each pod.
const assignIDs = `
resources: [rendered.yaml]
patches:
  - target: {group: apps}
    patch: |
      apiVersion: apps/v1
      kind: Deployment
      metadata: {name: any}
      spec:
        template:
          spec:
            securityContext: {runAsUser: 1000680000, runAsGroup: 0, fsGroup: 1000680000}
`

func TestTheChartRunsUnderACPUQuotaWithThePlatformsIDs(t *testing.T) {
	f := newFixture(t)
	f.kubectl("create", "quota", "cpu", "--hard=limits.cpu=4")
	f.writeFile("quota.yaml", codeBlocks(t, "helm.md", "Under a CPU quota", 1)[0])
	f.writeFile("platform.yaml", platformValues)
	proxy := f.run("helm", "template", "harvest-proxy", "deploy/helm", "--values="+fakeValues+",quota.yaml,platform.yaml")
	application := f.run("helm", "template", "web", "./application", "--set=harvest-proxy.platformAssignsIDs=true",
		"--set=harvest-proxy.sidecar.resources.limits.cpu=500m", "--set=container.resources.limits.cpu=200m")
	rendered := proxy + "\n" + application
	for _, id := range []string{"runAsUser", "runAsGroup", `fsGroup"`, "fsGroup:"} {
		if strings.Contains(rendered, id) {
			t.Fatalf("the chart sets %s", id)
		}
	}
	assignIDsAndApply := func(manifests string) {
		f.writeFile("platform/rendered.yaml", manifests)
		f.writeFile("platform/kustomization.yaml", assignIDs)
		f.kubectl("apply", "--kustomize", "platform")
	}

	assignIDsAndApply(proxy)
	f.awaitInstallation()
	f.connect("alice", 24*time.Hour)
	assignIDsAndApply(application)
	f.awaitTraffic("web")
	f.restart("web")

	wantText(t, f.kubectl("exec", "harvest-proxy-redis-0", "--", "id", "-u"), "1000680000")
	labelled := f.pods("team=finance")
	if len(labelled) != 2 {
		t.Fatalf("the pods with the label are %v", labelled)
	}
	for _, pod := range labelled {
		spec := f.field("pod/"+pod, "{.spec}")
		for _, want := range []string{"system-cluster-critical", "nodeAffinity", "OnRootMismatch", `"privileged":false`} {
			wantText(t, spec, want)
		}
	}
}

func TestAnUninstallDoesToPodsWhatTheManualSays(t *testing.T) {
	f := installedFixture(t)
	f.connect("bob", 24*time.Hour)
	f.deploy("web", "replicas: 1")
	running := f.awaitTraffic("web")[0]

	f.run("helm", "uninstall", "harvest-proxy")
	f.kubectl("wait", "--for=delete", "pod/harvest-proxy-redis-0", timeoutFlag)
	f.harvest.awaitCalls(running)
	wantText(t, f.run(whoAmI(running, "bob")...), "store_unavailable")
	f.kubectl("scale", "deploy/web", "--replicas=2")
	f.eventually("a new pod lacks the ConfigMap", func() bool {
		return strings.Contains(f.kubectl("get", "pods"), "CreateContainerConfigError")
	})
	// That pod would start before Redis has, so its first calls may fail.
	f.kubectl("scale", "deploy/web", "--replicas=1")
	f.eventually("the new pod has gone", func() bool { return slices.Equal(f.podsOf("web"), []string{running}) })

	f.install("deploy/helm")
	f.eventually("the running pod reads from Redis again", func() bool {
		return strings.Contains(f.run(whoAmI(running, "bob")...), "bob@example.com")
	})
	f.harvest.awaitCalls(running)
}
