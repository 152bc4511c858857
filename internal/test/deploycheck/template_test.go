package deploycheck

import (
	"fmt"
	"strings"
	"testing"
)

func TestADependentChartInstallsTheProxyOnlyIfItAsks(t *testing.T) {
	dir := withDependency(t, exampleChart)
	own := template(t, dir)
	if got := own.names(); got != "CronJob/nightly-report Deployment/timesheets NetworkPolicy/timesheets" {
		t.Errorf("by default it installs %s", got)
	}
	wantSame(t, append(own, template(t, chart)...), template(t, dir, "--set=harvest-proxy.install=true"))
}

func TestTemplateIsNativeOnlyWhereTheClusterAllows(t *testing.T) {
	dir, workloads := workloadsChart(t, strings.Replace(crowdedJob, "      volumes:", "      terminationGracePeriodSeconds: 100\n      volumes:", 1))
	const native, ordinary = `2 2 false "" 150`, `1 3 true "100s" 150`
	for flag, want := range map[string]string{
		"--kube-version=1.29.0":          native,
		"--kube-version=1.29.1-eks-1234": native,
		"--kube-version=1.28.9":          ordinary,
		"--set=arguments.native=false":   ordinary,
	} {
		pod := template(t, dir, workloads, flag).pods()["crowded"]
		proxy := *proxyIn(pod)
		got := fmt.Sprintf("%d %d %t %q %d", len(pod.Spec.InitContainers), len(pod.Spec.Containers), proxy.RestartPolicy == nil,
			valueIn(proxy, "PROXY_DRAIN_DELAY"), *pod.Spec.TerminationGracePeriodSeconds)
		if got != want || valueIn(proxy, "HARVEST_BASE_URL") != "" {
			t.Errorf("%s: got %s, want %s, and the proxy has %v", flag, got, want, proxy.Env)
		}
	}
}

func TestTemplateTakesTheDependencysValuesAndItsOwnSettings(t *testing.T) {
	dir, workloads := workloadsChart(t, crowdedJob)
	pod := template(t, dir, workloads, "--values="+writeFile(t.TempDir(), "values.yaml", `
arguments: {settings: {LOG_LEVEL: debug, PROXY_READ_ONLY: false}}
harvest-proxy:
  image: {pullSecrets: [pull]}
  existingSecret: mine
  settings: {HARVEST_API_VERSION: v1, LOG_LEVEL: warn, PROXY_READ_ONLY: true}
  sidecar: {extraSecretKeys: [redis-ca], resources: {limits: {memory: 1Gi}}}
`)).pods()["crowded"]
	proxy, secret := *proxyIn(pod), pod.Spec.Volumes[1].Secret
	got := fmt.Sprintln(valueIn(pod.Spec.Containers[0], "HARVEST_BASE_URL"), valueIn(proxy, "HARVEST_API_VERSION"), valueIn(proxy, "LOG_LEVEL"), valueIn(proxy, "PROXY_READ_ONLY"),
		secret.SecretName, secret.Items[4].Key, proxy.Resources.Limits.Memory(), pod.Spec.ImagePullSecrets)
	if want := "http://127.0.0.1:7480 v1 debug false mine redis-ca 1Gi [{pull}]\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestTemplateRefusesBadArgumentsByName(t *testing.T) {
	dir, workloads := workloadsChart(t, strings.Replace(crowdedJob, "migrate", "harvest-proxy", 1))
	wantRefusals(t, dir, workloads, map[string]string{
		"arguments.users=alice":           `unknown argument "users"`,
		"arguments.httpsProxy=no":         `"httpsProxy" must be true or false`,
		"arguments.native=false":          "only a native sidecar can be listed in initContainers",
		"harvest-proxy.image.repository=": "Set harvest-proxy.image.repository",
		"harvest-proxy.sidecars.a=b":      "'sidecars'",
	})
	dir, workloads = workloadsChart(t, strings.Replace(crowdedJob, " containers:", " container:", 1))
	wantRefusals(t, dir, workloads, map[string]string{"arguments.user=alice": "must be a pod template"})
}
