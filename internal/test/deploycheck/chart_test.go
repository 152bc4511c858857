package deploycheck

import (
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
)

// everything turns on each object that is off by default.
const everything = "--set=monitoring.podMonitor=true,monitoring.rules=true,publicURL=https://example.com:8443/harvest,ingress.connect.enabled=true," +
	"ingress.console.enabled=true,ingress.console.host=console.example,networkPolicy.operationsNamespaces={internal}"

func (n namespace) names() string {
	return strings.Join(slices.Sorted(maps.Keys(n.byName())), " ")
}

func TestChartsPassHelmsLint(t *testing.T) {
	for _, args := range [][]string{{chart}, {chart, everything}, {withDependency(t, exampleChart)}} {
		if _, err := tryHelm(t, append([]string{"lint", "--strict"}, args...)...); err != nil {
			t.Error(err)
		}
	}
}

func TestChartRefusesBadValuesByName(t *testing.T) {
	wantRefusals(t, chart, "--kube-version=1.34.0", map[string]string{
		"image.repository=":                                    "Set image.repository",
		"existingSecrets=mine":                                 "existingSecrets",
		"redis.enable=false":                                   "'enable'",
		"standalone.resources.limit.memory=1Gi":                "'limit'",
		"settings.PROXY_READONLY=true":                         "PROXY_READONLY",
		"settings.PROXY_ENCRYPTION_KEYS=key":                   "PROXY_ENCRYPTION_KEYS",
		"publicURL=example.com":                                "publicURL",
		"redis.enabled=false":                                  "set settings.REDIS_URL",
		"settings.REDIS_URL=redis://mine":                      "set redis.enabled to false",
		"ingress.connect.enabled=true":                         "needs publicURL",
		"ingress.console.enabled=true,ingress.console.host=me": "networkPolicy.operationsNamespaces",
	})
}

func TestNoUpgradeOrUninstallTouchesTheKeysOrRedissVolume(t *testing.T) {
	n := template(t, chart, everything, "--set=existingSecret=mine")
	if len(every[*core.Secret](n))+len(every[*core.PersistentVolumeClaim](n)) > 0 {
		t.Errorf("the release owns a Secret or a claim: %s", n.names())
	}
	redis := every[*apps.StatefulSet](n)[0].Spec
	if len(redis.VolumeClaimTemplates) != 1 || redis.PersistentVolumeClaimRetentionPolicy != nil {
		t.Errorf("Redis's volume does not outlive its StatefulSet")
	}
	for name, pod := range n.pods() {
		if secret := pod.Spec.Volumes[0].Secret.SecretName; secret != "mine" {
			t.Errorf("%s mounts the Secret %s", name, secret)
		}
	}
	wantSame(t, n, template(t, chart, everything, "--set=existingSecret=mine", "--is-upgrade"))
}

func TestChartInstallsOnlyWhatIsTurnedOn(t *testing.T) {
	const proxy = "Service/harvest-proxy-admin Service/harvest-proxy-connect"
	for values, want := range map[string]string{
		"redis.enabled=false,settings.REDIS_URL=redis://mine": "NetworkPolicy/harvest-proxy " + proxy,
		"networkPolicy.enabled=false":                         proxy + " Service/harvest-proxy-redis StatefulSet/harvest-proxy-redis",
	} {
		if got := template(t, chart, "--set="+values).names(); got != "ConfigMap/harvest-proxy Deployment/harvest-proxy "+want {
			t.Errorf("%s installs %s", values, got)
		}
	}
}

func TestValuesReachTheirObjects(t *testing.T) {
	n := template(t, chart, everything, "--values="+writeFile(t.TempDir(), "values.yaml", `
image: {tag: "2", pullSecrets: [pull]}
settings: {PROXY_READ_ONLY: true, GOMAXPROCS: 4}
standalone: {settings: {PROXY_DRAIN_DELAY: 9s}, podAnnotations: {a: b}, nodeSelector: {pool: proxy}}
redis: {maxmemory: 1gb, storage: 5Gi, storageClass: fast, podAnnotations: {c: d}, tolerations: [{key: disk}]}
monitoring: {labels: {release: prometheus}}
ingress: {console: {className: internal, tlsSecret: certificate, annotations: {e: f}}}
`))
	proxy, redis, config := n.pods()["harvest-proxy"], n.pods()["harvest-proxy-redis"], every[*core.ConfigMap](n)[0].Data
	claim, console := every[*apps.StatefulSet](n)[0].Spec.VolumeClaimTemplates[0].Spec, n.byName()["Ingress/harvest-proxy-console"].(*networking.Ingress)
	for want, got := range map[string]string{
		"registry.example/harvest-proxy:2 [{pull}]": fmt.Sprint(proxyIn(proxy).Image, " ", proxy.Spec.ImagePullSecrets),
		"true 4 192MiB":         fmt.Sprintln(config["PROXY_READ_ONLY"], config["GOMAXPROCS"], config["GOMEMLIMIT"]),
		"9s b proxy":            fmt.Sprintln(valueIn(*proxyIn(proxy), "PROXY_DRAIN_DELAY"), proxy.Annotations["a"], proxy.Spec.NodeSelector["pool"]),
		"true d disk":           fmt.Sprintln(slices.Contains(redis.Spec.Containers[0].Args, "1gb"), redis.Annotations["c"], redis.Spec.Tolerations[0].Key),
		"5Gi fast":              fmt.Sprintln(claim.Resources.Requests.Storage(), *claim.StorageClassName),
		"prometheus prometheus": fmt.Sprintln(every[*monitoring.PodMonitor](n)[0].Labels["release"], every[*monitoring.PrometheusRule](n)[0].Labels["release"]),
		"internal [{[console.example] certificate}] f": fmt.Sprintln(*console.Spec.IngressClassName, console.Spec.TLS, console.Annotations["e"]),
	} {
		if strings.TrimSpace(got) != want {
			t.Errorf("got %q, want %q", got, want)
		}
	}
	const restarts = "harvest-proxy/settings"
	if proxy.Annotations[restarts] == template(t, chart).pods()["harvest-proxy"].Annotations[restarts] {
		t.Error("new settings do not restart the standalone proxy")
	}
}

func TestIngressesRouteOnlyTheConnectPagesAndTheConsole(t *testing.T) {
	var routes []string
	for _, ingress := range every[*networking.Ingress](template(t, chart, everything)) {
		for _, rule := range ingress.Spec.Rules {
			for _, path := range rule.HTTP.Paths {
				routes = append(routes, rule.Host+path.Path+" "+path.Backend.Service.Name)
			}
		}
	}
	if want := []string{"example.com/harvest harvest-proxy-connect", "console.example/console harvest-proxy-admin"}; !slices.Equal(routes, want) {
		t.Errorf("the routes are %q", routes)
	}
}
