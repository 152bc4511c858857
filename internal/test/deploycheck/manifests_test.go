package deploycheck

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/pod-security-admission/api"
	"k8s.io/pod-security-admission/policy"

	"harvest-proxy/internal/test/testrig"
)

func TestEveryPodMeetsTheRestrictedProfile(t *testing.T) {
	evaluator, pods := testrig.Must(policy.NewEvaluator(policy.DefaultChecks(), nil)), render(t).pods()
	for name, pod := range pods {
		verdicts := evaluator.EvaluatePod(api.LevelVersion{Level: api.LevelRestricted, Version: api.LatestVersion()}, &pod.ObjectMeta, &pod.Spec)
		if verdict := policy.AggregateCheckResults(verdicts); !verdict.Allowed {
			t.Errorf("%s: %s", name, verdict.ForbiddenDetail())
		}
	}
	if len(pods) != 4 {
		t.Errorf("there are %d workloads", len(pods))
	}
}

func TestEveryProxyIsScrapedAndReachesRedisButIsNotExposed(t *testing.T) {
	n := render(t)
	monitor, toRedis := every[*monitoring.PodMonitor](n)[0].Spec, &meta.LabelSelector{}
	for _, rules := range every[*networking.NetworkPolicy](n) {
		if rules.Name == "harvest-proxy-redis" {
			toRedis = rules.Spec.Ingress[0].From[0].PodSelector
		}
	}
	for name, pod := range n.pods() {
		proxy, podLabels := proxyIn(pod), labels.Set(pod.Labels)
		for _, selector := range []*meta.LabelSelector{&monitor.Selector, toRedis} {
			if testrig.Must(meta.LabelSelectorAsSelector(selector)).Matches(podLabels) != (proxy != nil) {
				t.Errorf("%v is wrong about %s", selector, name)
			}
		}
		if proxy == nil {
			continue
		}
		if !slices.Contains(proxy.Ports, core.ContainerPort{Name: *monitor.PodMetricsEndpoints[0].Port, ContainerPort: 7481}) {
			t.Errorf("%s has no port to scrape", name)
		}
		for _, service := range every[*core.Service](n) {
			for _, port := range service.Spec.Ports {
				meant := podLabels["harvest-proxy"] == "standalone" && slices.Contains([]string{"connect", "harvest-ops"}, port.TargetPort.String())
				if labels.SelectorFromSet(service.Spec.Selector).Matches(podLabels) && !meant {
					t.Errorf("the Service %s exposes port %s of %s", service.Name, &port.TargetPort, name)
				}
			}
		}
	}
}

func TestComponentKeepsWhatAWorkloadHasAndLeavesOthersAlone(t *testing.T) {
	const job = `apiVersion: batch/v1
kind: Job
metadata: {name: %s, labels: {%s}}
spec:
  template:
    spec:
      initContainers: [{name: migrate}]
      containers: [{name: first, env: [{name: KEPT}]}, {name: second}]
      volumes: [{name: own}]
`
	dir := t.TempDir()
	component := testrig.Must(filepath.Rel(dir, testrig.Must(filepath.Abs(manifests+"/sidecar"))))
	for file, content := range map[string]string{
		"jobs.yaml":          fmt.Sprintf(job, "with", "harvest-proxy: sidecar") + "---\n" + fmt.Sprintf(job, "without", ""),
		"kustomization.yaml": "resources: [jobs.yaml]\ncomponents: [" + component + "]\n",
	} {
		if err := os.WriteFile(filepath.Join(dir, file), []byte(content), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	pods := namespace(decode(t, run(t, dir, nil, "kustomize", "build"))).pods()
	for name, want := range map[string]string{"with": "2 2 2 1 true", "without": "1 1 1 0 false"} {
		pod := pods[name].Spec
		got := fmt.Sprint(len(pod.InitContainers), len(pod.Volumes), len(pod.Containers[0].Env), len(pod.Containers[1].Env), pod.TerminationGracePeriodSeconds != nil)
		if got != want {
			t.Errorf("%s: got %s, want %s", name, got, want)
		}
	}
}
