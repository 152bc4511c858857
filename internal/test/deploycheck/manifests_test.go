package deploycheck

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"
	"k8s.io/pod-security-admission/api"
	"k8s.io/pod-security-admission/policy"

	"harvest-proxy/internal/test/testrig"
	"harvest-proxy/internal/tunnel"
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

func TestHTTPSComponentGivesApplicationsTheCertificateAndNeverTheKey(t *testing.T) {
	dir := t.TempDir()
	from := func(path string) string {
		return testrig.Must(filepath.Rel(dir, testrig.Must(filepath.Abs(manifests+path))))
	}
	for file, content := range map[string]string{
		"deployment.yaml":    string(testrig.Must(os.ReadFile(manifests + "/examples/deployment/deployment.yaml"))),
		"cronjob.yaml":       string(testrig.Must(os.ReadFile(manifests + "/examples/cronjob/cronjob.yaml"))),
		"kustomization.yaml": fmt.Sprintf("resources: [deployment.yaml, cronjob.yaml]\ncomponents: [%s, %s]\n", from("/sidecar"), from("/https-proxy")),
	} {
		testrig.Must(0, os.WriteFile(filepath.Join(dir, file), []byte(content), 0o600))
	}
	pods := namespace(decode(t, run(t, dir, nil, "kustomize", "build"))).pods()
	valueIn := func(c core.Container, name string) string {
		if i := slices.IndexFunc(c.Env, func(v core.EnvVar) bool { return v.Name == name }); i >= 0 {
			return c.Env[i].Value
		}
		return ""
	}
	for _, name := range []string{"timesheets", "nightly-report"} {
		pod := pods[name]
		proxy, application := *proxyIn(pod), pod.Spec.Containers[0]
		own, volume := proxy.VolumeMounts[len(proxy.VolumeMounts)-1], pod.Spec.Volumes[len(pod.Spec.Volumes)-1]
		if valueIn(proxy, "PROXY_CA_DIR") != own.MountPath || own.Name != volume.Name || volume.EmptyDir == nil || valueIn(proxy, "HTTPS_PROXY") != "" {
			t.Errorf("%s: the proxy has %v and %v", name, proxy.Env, own)
		}
		if len(application.VolumeMounts) != 1 || valueIn(application, "HTTPS_PROXY")+"/v2" != valueIn(application, "HARVEST_BASE_URL") {
			t.Fatalf("%s: the application has %v and %v", name, application.Env, application.VolumeMounts)
		}
		// The volume is a folder here, in which the proxy makes its CA.
		mount, folder := application.VolumeMounts[0], t.TempDir()
		testrig.Must(tunnel.OpenAuthority(folder))
		for _, variable := range []string{"SSL_CERT_FILE", "CURL_CA_BUNDLE", "REQUESTS_CA_BUNDLE", "NODE_EXTRA_CA_CERTS"} {
			if _, err := os.Stat(strings.Replace(valueIn(application, variable), mount.MountPath, filepath.Join(folder, mount.SubPath), 1)); err != nil {
				t.Errorf("%s: %s: %v", name, variable, err)
			}
		}
		for _, file := range testrig.Must(os.ReadDir(filepath.Join(folder, mount.SubPath))) {
			if content, _ := os.ReadFile(filepath.Join(folder, mount.SubPath, file.Name())); strings.Contains(string(content), "PRIVATE KEY") {
				t.Errorf("%s: the application can read the key", name)
			}
		}
	}
}
