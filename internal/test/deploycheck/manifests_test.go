package deploycheck

import (
	"fmt"
	"os"
	"path/filepath"
	"reflect"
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
	"harvest-proxy/internal/traffic/tunnel"
)

func TestEveryPodMeetsTheRestrictedProfile(t *testing.T) {
	inEachRendering(t, everyPodIsRestricted)
}

func everyPodIsRestricted(t *testing.T, n namespace) {
	evaluator := testrig.Must(policy.NewEvaluator(policy.DefaultChecks(), nil))
	pods := n.pods()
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
	inEachRendering(t, everyProxyIsScrapedAndReachesRedis)
}

func everyProxyIsScrapedAndReachesRedis(t *testing.T, n namespace) {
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

// crowdedJob has something of its own in each place that the sidecar touches.
const crowdedJob = `apiVersion: batch/v1
kind: Job
metadata: {name: crowded, labels: {harvest-proxy: sidecar}}
spec:
  template:
    spec:
      securityContext: {runAsUser: 1000660000}
      initContainers: [{name: migrate}]
      containers: [{name: first, env: [{name: KEPT}]}, {name: second}]
      volumes: [{name: own}]
`

func TestAddingTheSidecarKeepsWhatAWorkloadHas(t *testing.T) {
	withEachTool(t, func(t *testing.T, tool tool) {
		pod := tool.addSidecar(t, crowdedJob, false).pods()["crowded"].Spec
		got := fmt.Sprint(len(pod.InitContainers), len(pod.Volumes), len(pod.Containers[0].Env), len(pod.Containers[1].Env), *pod.TerminationGracePeriodSeconds, *pod.SecurityContext.RunAsUser)
		if want := "2 2 2 1 80 1000660000"; got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	})
}

// similarNamesJob has names that contain the sidecar's, and some of the sidecar's own in quotes.
const similarNamesJob = `apiVersion: batch/v1
kind: Job
metadata: {name: similar, labels: {harvest-proxy: sidecar}}
spec:
  template:
    spec:
      initContainers: [{name: "harvest-proxy"}, {name: wait-for-harvest-proxy}]
      containers:
        - name: first
          env: [{name: OLD_HARVEST_BASE_URL}, {name: GLOBAL_AGENT_HTTPS_PROXY}, {name: 'SSL_CERT_FILE'}]
          volumeMounts: [{name: harvest-proxy-cache, mountPath: /cache}]
      volumes: [{name: harvest-proxy-cache}]
`

func TestAddingTheSidecarKeepsWhatHasASimilarName(t *testing.T) {
	own := decode(t, similarNamesJob).pods()["similar"].Spec
	withEachTool(t, func(t *testing.T, tool tool) {
		pod := tool.addSidecar(t, similarNamesJob, true).pods()["similar"].Spec
		application := pod.Containers[0]
		got := []any{pod.InitContainers[1:], application.Env[:2], application.VolumeMounts[:1], pod.Volumes[:1]}
		want := []any{own.InitContainers[1:], own.Containers[0].Env[:2], own.Containers[0].VolumeMounts, own.Volumes}
		if !reflect.DeepEqual(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	})
}

// everyKindOfWorkload returns one workload of each kind, which is named after its kind.
func everyKindOfWorkload() string {
	const pod = "{template: {spec: {containers: [{name: first}, {name: second}]}}}"
	var documents []string
	add := func(version, kind, spec string) {
		const format = "apiVersion: %s\nkind: %s\nmetadata: {name: %s, labels: {harvest-proxy: sidecar}}\nspec: %s\n"
		documents = append(documents, fmt.Sprintf(format, version, kind, strings.ToLower(kind), spec))
	}
	for _, kind := range []string{"Deployment", "StatefulSet", "DaemonSet", "ReplicaSet"} {
		add("apps/v1", kind, pod)
	}
	add("batch/v1", "Job", pod)
	add("batch/v1", "CronJob", "{jobTemplate: {spec: "+pod+"}}")
	return strings.Join(documents, "---\n")
}

func TestEveryKindOfWorkloadGetsTheSidecarAsItsHTTPSProxy(t *testing.T) {
	withEachTool(t, func(t *testing.T, tool tool) {
		pods := tool.addSidecar(t, everyKindOfWorkload(), true).pods()
		if len(pods) != 6 {
			t.Errorf("there are %d workloads", len(pods))
		}
		for kind, pod := range pods {
			if proxy := proxyIn(pod); proxy == nil || valueIn(*proxy, "PROXY_CA_DIR") == "" {
				t.Errorf("the %s has no sidecar with a CA", kind)
			}
			for _, c := range pod.Spec.Containers {
				if valueIn(c, "HTTPS_PROXY") == "" || len(c.VolumeMounts) != 1 {
					t.Errorf("the %s has a container with %v and %v", kind, c.Env, c.VolumeMounts)
				}
			}
		}
	})
}

func TestComponentLeavesAWorkloadWithoutTheLabelAlone(t *testing.T) {
	unlabelled := strings.ReplaceAll(crowdedJob+"---\n"+everyKindOfWorkload(), "harvest-proxy: sidecar", "")
	withEachKustomizer(t, func(t *testing.T, k kustomizer) {
		wantSame(t, decode(t, unlabelled), k.addSidecar(t, unlabelled, true))
	})
}

func TestHTTPSProxyGivesApplicationsTheCertificateAndNeverTheKey(t *testing.T) {
	withEachTool(t, applicationsGetOnlyTheCertificate)
}

func applicationsGetOnlyTheCertificate(t *testing.T, tool tool) {
	pods := tool.addSidecar(t, exampleWorkloads(), true).pods()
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
