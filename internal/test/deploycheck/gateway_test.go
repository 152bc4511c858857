package deploycheck

import (
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"

	monitoring "github.com/prometheus-operator/prometheus-operator/pkg/apis/monitoring/v1"
	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"
	networking "k8s.io/api/networking/v1"
	rbac "k8s.io/api/rbac/v1"
	meta "k8s.io/apimachinery/pkg/apis/meta/v1"
	"k8s.io/apimachinery/pkg/labels"

	"harvest-proxy/internal/test/testrig"
)

const withGateway = "--set=gateway.enabled=true"

func TestTheGatewayAddsItsObjectsAndNamesClusterWideOnesAfterTheNamespace(t *testing.T) {
	manual := valuesFlag(t, yamlUnder(t, "gateway.md", "Installing the gateway", 1)[0])
	before := template(t, chart).byName()
	var added []string
	for name := range strings.FieldsSeq(template(t, chart, manual, servesBeta, "--namespace=ns").names()) {
		if before[name] == nil {
			added = append(added, name)
		}
	}
	want := []string{
		"ClusterRole/harvest-proxy-gateway-ns", "ClusterRoleBinding/harvest-proxy-gateway-ns", "ConfigMap/harvest-proxy-gateway",
		"MutatingAdmissionPolicy/harvest-proxy-inject-ns", "MutatingAdmissionPolicyBinding/harvest-proxy-inject-ns",
		"PodDisruptionBudget/harvest-proxy-gateway", "Service/harvest-proxy-gateway", "ServiceAccount/harvest-proxy-gateway",
	}
	if !slices.Equal(added, want) {
		t.Errorf("it adds %q", added)
	}
	runHelm(t, "lint", "--strict", chart, withGateway, everything)
}

func TestTheGatewayHasTwoReplicasAndTimeToStopEvenWithReusedValues(t *testing.T) {
	reusing := t.TempDir()
	testrig.Must(0, os.CopyFS(reusing, os.DirFS(chart)))
	writeFile(reusing, "values.yaml", readFile(releasedChart(t)+"/values.yaml"))
	wantSame(t, template(t, chart, withGateway), template(t, reusing, withGateway))

	for given, want := range map[int]int32{0: 0, 1: 2, 3: 3} {
		deployment := every[*apps.Deployment](template(t, chart, withGateway, fmt.Sprint("--set=standalone.replicas=", given)))[0].Spec
		pod := deployment.Template
		got := fmt.Sprintln(*deployment.Replicas, valueIn(*proxyIn(pod), "PROXY_DRAIN_DELAY"),
			*pod.Spec.TerminationGracePeriodSeconds, len(pod.Spec.TopologySpreadConstraints))
		if got != fmt.Sprintln(want, "10s", 60, 1) {
			t.Errorf("%d replicas give %s", given, got)
		}
	}
}

func TestAChangedRuleRestartsNoPod(t *testing.T) {
	with := template(t, chart, withGateway, valuesFlag(t, `gateway: {rules: [{serviceAccount: a/*, users: ["*", "no"]}]}`))
	without := template(t, chart, withGateway)
	if !reflect.DeepEqual(with.pods(), without.pods()) {
		t.Error("the pods differ")
	}
	rules := func(n namespace) string {
		return strings.TrimSpace(n.byName()["ConfigMap/harvest-proxy-gateway"].(*core.ConfigMap).Data["rules.yaml"])
	}
	if rules(without) != "[]" || rules(with) != "- serviceAccount: a/*\n  users:\n  - '*'\n  - \"no\"" {
		t.Errorf("the rules are %q and %q", rules(without), rules(with))
	}
}

func TestChartRefusesABadRule(t *testing.T) {
	for rule, want := range map[string]string{
		`{users: [a]}`:                                      "serviceAccount",
		`{serviceAccount: a/b}`:                             "users",
		`{serviceAccount: a/b, users: []}`:                  "/users",
		`{serviceAccount: a/b, users: ["a,b"]}`:             "a user name",
		`{serviceAccount: a/b, users: [123]}`:               "in quotes",
		`{serviceAccount: a, users: [a]}`:                   "NAMESPACE/NAME",
		`{serviceAccount: "*/b", users: [a]}`:               "NAMESPACE/NAME",
		`{serviceAccount: a/b*, users: [a]}`:                "NAMESPACE/NAME",
		`{serviceAccount: a/b, users: [a], paths: []}`:      "/paths",
		`{serviceAccount: a/b, users: [a], paths: null}`:    "/paths",
		`{serviceAccount: a/b, users: [a], paths: [/v2/*]}`: "no wildcard",
		`{serviceAccount: a/b, users: [a], readOnly: "no"}`: "/readOnly",
		`{serviceAccount: a/b, users: [a], readonly: true}`: "readonly",
	} {
		wantRefusals(t, chart, valuesFlag(t, "gateway: {rules: ["+rule+"]}"), map[string]string{"gateway.enabled=true": want})
	}
}

func TestNoGatewaySettingReachesTheSharedConfigMap(t *testing.T) {
	refusals := map[string]string{}
	for _, name := range gatewaySettings() {
		refusals["settings."+name+"=a"] = "'/settings/" + name + "': value must be 'left out"
	}
	refusals["standalone.settings.PROXY_GATEWAY_URL=http://a"] = "value must be 'left out"
	wantRefusals(t, chart, withGateway, refusals)

	const name = "ConfigMap/harvest-proxy"
	if !reflect.DeepEqual(template(t, chart, withGateway, "--set=gateway.tlsSecret=tls").byName()[name], template(t, chart).byName()[name]) {
		t.Error("the gateway changes the settings of every sidecar")
	}
}

func TestChartRefusesACAThatIsAKeyOrHasNoTLS(t *testing.T) {
	caFile, _, keyFile := testrig.Certificates(t)
	wantRefusals(t, chart, "--set-file=gateway.ca="+caFile, map[string]string{"gateway.enabled=true": "needs gateway.tlsSecret"})
	wantRefusals(t, chart, "--set-file=gateway.ca="+keyFile, map[string]string{"gateway.tlsSecret=tls": "and no key"})
}

func TestTheGatewayCanRunAsAnExistingAccount(t *testing.T) {
	n := template(t, chart, withGateway, "--set=standalone.serviceAccountName=mine")
	bound := every[*rbac.ClusterRoleBinding](n)[0].Subjects[0].Name
	if bound != "mine" || n.pods()["harvest-proxy"].Spec.ServiceAccountName != "mine" || len(every[*core.ServiceAccount](n)) > 0 {
		t.Errorf("the role is bound to %s, among %s", bound, n.names())
	}
}

func TestEveryProxyIsScrapedOnceAndNoForwarderReachesRedis(t *testing.T) {
	n := template(t, chart, withGateway, everything)
	toRedis := n.byName()["NetworkPolicy/harvest-proxy-redis"].(*networking.NetworkPolicy).Spec.Ingress[0].From[0].PodSelector
	for label, forwards := range map[string]bool{"standalone": false, "sidecar": false, "inject": true, "forwarder": true} {
		selects := func(selector *meta.LabelSelector) bool {
			return testrig.Must(meta.LabelSelectorAsSelector(selector)).Matches(labels.Set{"harvest-proxy": label})
		}
		monitors := slices.DeleteFunc(every[*monitoring.PodMonitor](n), func(m *monitoring.PodMonitor) bool { return !selects(&m.Spec.Selector) })
		if len(monitors) != 1 {
			t.Fatalf("%d monitors scrape %s", len(monitors), label)
		}
		monitor := monitors[0].Spec
		if monitor.NamespaceSelector.Any != forwards {
			t.Errorf("%s is scraped by %s", label, asJSON(monitor))
		}
		if selects(toRedis) == forwards {
			t.Errorf("Redis's policy is wrong about %s", label)
		}
	}
}
