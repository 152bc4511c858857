package deploycheck

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	apps "k8s.io/api/apps/v1"
	core "k8s.io/api/core/v1"

	"harvest-proxy/internal/test/testrig"
)

func asJSON(value any) string { return string(testrig.Must(json.Marshal(value))) }

// underDependency returns values as a chart that depends on ours gives them.
func underDependency(values string) string {
	return "harvest-proxy:\n  " + strings.ReplaceAll(values, "\n", "\n  ") + "\n"
}

func TestAPlatformsValuesReachBothPods(t *testing.T) {
	const values = `
  podLabels: {team: finance}
  priorityClassName: important
  serviceAccountName: mine
  affinity: {podAntiAffinity: {requiredDuringSchedulingIgnoredDuringExecution: [{topologyKey: node}]}}
  topologySpreadConstraints: [{maxSkew: 1, topologyKey: zone, whenUnsatisfiable: DoNotSchedule}]
  podSecurityContext: {runAsUser: 1000660000, runAsGroup: 0, fsGroup: 5}
  securityContext: {readOnlyRootFilesystem: false, capabilities: {add: [NET_BIND_SERVICE]}}
`
	n := template(t, chart, valuesFlag(t, "standalone:"+values+"redis:"+values))
	for name, pod := range n.pods() {
		spec := pod.Spec
		got := fmt.Sprintln(len(pod.Labels), pod.Labels["team"], spec.PriorityClassName, spec.ServiceAccountName,
			spec.Affinity.PodAntiAffinity.RequiredDuringSchedulingIgnoredDuringExecution[0].TopologyKey,
			spec.TopologySpreadConstraints[0].TopologyKey)
		if got != "2 finance important mine node zone\n" {
			t.Errorf("%s has %s", name, got)
		}
		const ofPod = `{"runAsUser":1000660000,"runAsGroup":0,"runAsNonRoot":true,"fsGroup":5,"seccompProfile":{"type":"RuntimeDefault"}}`
		if got := asJSON(spec.SecurityContext); got != ofPod {
			t.Errorf("%s has %s", name, got)
		}
		const ofContainer = `{"capabilities":{"add":["NET_BIND_SERVICE"],"drop":["ALL"]},` +
			`"readOnlyRootFilesystem":false,"allowPrivilegeEscalation":false}`
		if got := asJSON(spec.Containers[0].SecurityContext); got != ofContainer {
			t.Errorf("%s's container has %s", name, got)
		}
	}
	proxy := every[*apps.Deployment](n)[0].Spec
	redis := every[*apps.StatefulSet](n)[0].Spec
	if !selects(proxy.Selector, proxy.Template.Labels) || !selects(redis.Selector, redis.Template.Labels) {
		t.Error("a workload does not select its own pods")
	}
	if len(proxy.Selector.MatchLabels) != 1 || len(redis.Selector.MatchLabels) != 1 {
		t.Error("a selector has changed, which Kubernetes refuses")
	}
}

func TestImageValuesReachEveryContainer(t *testing.T) {
	digest := "sha256:" + strings.Repeat("0a", 32)
	values := "install: true\nimage: {digest: '" + digest + "', pullPolicy: Always}\n" +
		"redis: {pullPolicy: Never, pullSecrets: [hub]}\nsidecar: {securityContext: {runAsUser: 1000660000}}"
	pods := template(t, withDependency(t, exampleChart), valuesFlag(t, underDependency(values))).pods()
	for _, name := range []string{"harvest-proxy", "timesheets", "nightly-report"} {
		if c := proxyIn(pods[name]); c.Image != "registry.example/harvest-proxy@"+digest || c.ImagePullPolicy != "Always" {
			t.Errorf("%s pulls %s %s", name, c.Image, c.ImagePullPolicy)
		}
	}
	redis := pods["harvest-proxy-redis"].Spec
	if got := fmt.Sprint(redis.Containers[0].ImagePullPolicy, redis.ImagePullSecrets); got != "Never[{hub}]" {
		t.Errorf("Redis pulls with %s", got)
	}
	if sidecar := proxyIn(pods["timesheets"]).SecurityContext; *sidecar.RunAsUser != 1000660000 || *sidecar.RunAsGroup != 65532 {
		t.Errorf("the sidecar has %s", asJSON(sidecar))
	}
}

func TestChartRefusesAPlatformsValuesThatCannotWork(t *testing.T) {
	wantRefusals(t, chart, "--kube-version=1.34.0", map[string]string{
		"image.digest=0a0a":                       "/image/digest",
		"redis.pullPolicy=always":                 "IfNotPresent",
		"standalone.podSecurityContext.runAsUsr=": "runAsUsr",
		"redis.securityContext.fsGroup=1":         "fsGroup",

		"standalone.podLabels.harvest-proxy=mine":                           "Take harvest-proxy out of standalone.podLabels",
		`standalone.podLabels.app\.kubernetes\.io/name=harvest-proxy-redis`: "out of standalone.podLabels",
		"redis.podLabels.harvest-proxy=standalone":                          "Take harvest-proxy out of redis.podLabels",
		`redis.podLabels.app\.kubernetes\.io/name=redis`:                    "out of redis.podLabels",
	})
	template(t, chart, `--set=standalone.podLabels.app\.kubernetes\.io/name=harvest-proxy`)
}

var idField = regexp.MustCompile(`"(runAsUser|runAsGroup|fsGroup)"`)

// wantNoIDs expects the standalone proxy, Redis and both example workloads to be restricted, with no id of ours.
func wantNoIDs(t *testing.T, n namespace) {
	t.Helper()
	everyPodIsRestricted(t, n)
	for name, pod := range n.pods() {
		var ours any = pod
		if pod.Labels["harvest-proxy"] == "sidecar" {
			ours = proxyIn(pod)
		}
		if field := idField.FindString(asJSON(ours)); field != "" {
			t.Errorf("%s has %s", name, field)
		}
	}
}

func TestTheChartCanLeaveIDsToThePlatform(t *testing.T) {
	const nulls = `standalone: {podSecurityContext: {runAsUser: null, runAsGroup: null}}
redis: {podSecurityContext: {runAsUser: null, runAsGroup: null, fsGroup: null}}
sidecar: {securityContext: {runAsUser: null, runAsGroup: null}}`
	setNulls := func(prefix string) string {
		assignments := []string{prefix + "redis.podSecurityContext.fsGroup=null"}
		for _, context := range []string{"standalone.podSecurityContext", "redis.podSecurityContext", "sidecar.securityContext"} {
			assignments = append(assignments, prefix+context+".runAsUser=null", prefix+context+".runAsGroup=null")
		}
		return "--set=" + strings.Join(assignments, ",")
	}
	documented := yamlUnder(t, "helm.md", "A platform with rules", 1)[0]
	example := withDependency(t, exampleChart)
	for name, flags := range map[string]struct{ own, dependent string }{
		"the manual":      {own: valuesFlag(t, documented), dependent: valuesFlag(t, underDependency(documented))},
		"nulls in a file": {own: valuesFlag(t, nulls), dependent: valuesFlag(t, underDependency(nulls))},
		"nulls in --set":  {own: setNulls(""), dependent: setNulls("harvest-proxy.")},
	} {
		t.Run(name, func(t *testing.T) {
			wantNoIDs(t, slices.Concat(template(t, chart, flags.own), template(t, example, flags.dependent)))
			wantNoIDs(t, template(t, example, flags.dependent, "--set=harvest-proxy.install=true"))
			if text := runHelm(t, "template", "release", chart, flags.own); idField.MatchString(text) {
				t.Error("an id is rendered as null")
			}
		})
	}
	t.Run("a dependent chart's own values", func(t *testing.T) {
		writeFile(example, "values.yaml", readFile(exampleChart+"/values.yaml")+"  install: true\n  platformAssignsIDs: true\n")
		wantNoIDs(t, template(t, example))
	})
}

func TestTheManualsPatchesLeaveIDsToThePlatform(t *testing.T) {
	patches := yamlUnder(t, "deploying.md", "Leaving ids to the platform", 2)
	forCronJob := strings.NewReplacer("kind: Deployment, name: timesheets", "kind: CronJob", "path: ", "path: /spec/jobTemplate")
	both := patches[1] + strings.TrimPrefix(forCronJob.Replace(patches[1]), "patches:\n")
	workloads := workloadsKustomization(t, exampleWorkloads(), false, both)
	shared := t.TempDir()
	testrig.Must(0, os.CopyFS(shared, os.DirFS(manifests+"/shared")))
	writeFile(shared, "kustomization.yaml", readFile(shared+"/kustomization.yaml")+patches[0])
	withEachKustomizer(t, func(t *testing.T, k kustomizer) {
		wantNoIDs(t, slices.Concat(k.build(t, shared), k.build(t, workloads)))
	})
}

func TestTheManualsValuesMeetACPUQuota(t *testing.T) {
	values := underDependency("install: true\n" + yamlUnder(t, "helm.md", "Under a CPU quota", 1)[0])
	for name, pod := range template(t, withDependency(t, exampleChart), valuesFlag(t, values)).pods() {
		ours := proxyIn(pod)
		if ours == nil {
			ours = &pod.Spec.Containers[0]
		}
		if limits := ours.Resources.Limits; limits.Cpu().IsZero() || limits.Memory().IsZero() {
			t.Errorf("%s has the limits %v", name, limits)
		}
	}
}

// With --reuse-values, Helm gives the new templates the old chart's values.yaml in place of their own.
func TestReusedValuesKeepTheSecurityContexts(t *testing.T) {
	released := releasedChart(t)
	reusing := t.TempDir()
	testrig.Must(0, os.CopyFS(reusing, os.DirFS(chart)))
	writeFile(reusing, "values.yaml", readFile(released+"/values.yaml"))
	wantSame(t, template(t, chart), template(t, reusing, "--set=standalone.terminationGracePeriodSeconds=60"))

	const install = "--set=harvest-proxy.install=true"
	before := template(t, withDependencyOn(t, released, exampleChart), install).pods()
	after := template(t, withDependencyOn(t, reusing, exampleChart), install)
	everyPodIsRestricted(t, after)
	for name, pod := range after.pods() {
		contexts := func(pod core.PodTemplateSpec) []any {
			all := []any{pod.Spec.SecurityContext}
			for _, c := range slices.Concat(pod.Spec.InitContainers, pod.Spec.Containers) {
				all = append(all, c.SecurityContext)
			}
			return all
		}
		if got, want := contexts(pod), contexts(before[name]); !reflect.DeepEqual(got, want) {
			t.Errorf("%s has %s, and had %s", name, asJSON(got), asJSON(want))
		}
	}

	wantNoIDs(t, template(t, withDependencyOn(t, reusing, exampleChart), install, "--set=harvest-proxy.platformAssignsIDs=true"))
}
