package deploycheck

import (
	"fmt"
	"strings"
	"testing"
	"time"

	core "k8s.io/api/core/v1"
)

func TestSidecarsHaveHooksAndTheStandaloneProxyAStartupProbe(t *testing.T) {
	inEachRendering(t, func(t *testing.T, n namespace) {
		pods := n.pods()
		if standalone := proxyIn(pods["harvest-proxy"]); standalone.Lifecycle != nil || standalone.StartupProbe == nil {
			t.Errorf("the standalone proxy has the hooks %v and the probe %v", standalone.Lifecycle, standalone.StartupProbe)
		}
		for _, name := range []string{"timesheets", "nightly-report"} {
			sidecar := proxyIn(pods[name])
			got := fmt.Sprint(sidecar.Lifecycle.PostStart.Exec.Command, sidecar.Lifecycle.PreStop.Exec.Command)
			if got != "[harvest-proxy healthcheck --wait 30s] [harvest-proxy prestop]" || sidecar.StartupProbe != nil {
				t.Errorf("%s has the hooks %s and the probe %v", name, got, sidecar.StartupProbe)
			}
		}
	})
}

// wantTimeToStop expects a grace period that outlasts the proxy's shutdown, if it gets SIGTERM after the given time.
func wantTimeToStop(t *testing.T, n namespace, name string, untilSignal time.Duration) {
	t.Helper()
	pod := n.pods()[name]
	s := n.settingsOf(t, proxyIn(pod))
	grace := time.Duration(*pod.Spec.TerminationGracePeriodSeconds) * time.Second
	if needed := untilSignal + s.DrainDelay + s.ShutdownTimeout; grace <= needed {
		t.Errorf("%s has a grace period of %v, and needs over %v", name, grace, needed)
	}
}

func TestEveryGracePeriodOutlastsTheProxysShutdown(t *testing.T) {
	const applicationTime = core.DefaultTerminationGracePeriodSeconds * time.Second
	withEachTool(t, func(t *testing.T, tool tool) {
		wantTimeToStop(t, tool.install(t), "harvest-proxy", 0)
		workloads := tool.addSidecar(t, everyKindOfWorkload(), false)
		for name := range workloads.pods() {
			wantTimeToStop(t, workloads, name, applicationTime)
		}
	})
	dir, workloads := workloadsChart(t, crowdedJob)
	wantTimeToStop(t, template(t, dir, workloads, "--set=arguments.native=false"), "crowded", 0)
}

func TestAPodsGracePeriodFollowsItsSidecarsSettings(t *testing.T) {
	dir, workloads := workloadsChart(t, crowdedJob)
	for _, setting := range []string{
		"--set=arguments.settings.PROXY_SHUTDOWN_TIMEOUT=2m",
		"--set=arguments.settings.PROXY_DRAIN_DELAY=1m10.5s",
		"--set=harvest-proxy.settings.PROXY_SHUTDOWN_TIMEOUT=90s",
	} {
		native := template(t, dir, workloads, setting)
		wantTimeToStop(t, native, "crowded", core.DefaultTerminationGracePeriodSeconds*time.Second)
		wantTimeToStop(t, template(t, dir, workloads, setting, "--set=arguments.native=false"), "crowded", 0)
	}
}

func TestAnOrdinarySidecarStartsFirstButIsNotTheDefaultContainer(t *testing.T) {
	const annotation = "kubectl.kubernetes.io/default-container"
	listed := strings.NewReplacer("crowded", "listed", "{name: second}", "{name: harvest-proxy}, {name: second}")
	chosen := strings.NewReplacer("crowded", "chosen",
		"  template:\n", "  template:\n    metadata: {annotations: {"+annotation+": second}}\n")
	dir, workloads := workloadsChart(t, crowdedJob+"---\n"+listed.Replace(crowdedJob)+"---\n"+chosen.Replace(crowdedJob))
	pods := template(t, dir, workloads, "--set=arguments.native=false,arguments.user=alice").pods()
	for name, want := range map[string]string{"crowded": "first", "listed": "first", "chosen": "second"} {
		pod := pods[name]
		var order []string
		for _, c := range pod.Spec.Containers {
			order = append(order, c.Name)
		}
		if fmt.Sprint(order) != "[harvest-proxy first second]" || pod.Spec.Containers[0].Lifecycle.PostStart == nil {
			t.Errorf("%s does not wait for the sidecar: its containers are %v", name, order)
		}
		if pod.Annotations[annotation] != want || pod.Annotations["harvest-proxy/user"] != "alice" {
			t.Errorf("%s has the annotations %v", name, pod.Annotations)
		}
	}
}
