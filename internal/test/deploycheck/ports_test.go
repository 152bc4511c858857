package deploycheck

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	core "k8s.io/api/core/v1"
)

// wantPorts expects a workload's sidecar to listen at these addresses, and everything that calls it to agree.
func wantPorts(t *testing.T, n namespace, name, proxyAddress string, opsPort int32) {
	t.Helper()
	pod := n.pods()[name]
	sidecar := proxyIn(pod)
	s := n.settingsOf(t, sidecar)
	if s.Listen.Local() != proxyAddress || !strings.HasSuffix(string(s.OpsListen), fmt.Sprint(":", opsPort)) {
		t.Errorf("%s listens at %s and %s", name, s.Listen, s.OpsListen)
	}
	if !slices.Equal(sidecar.Ports, []core.ContainerPort{{Name: "harvest-ops", ContainerPort: opsPort}}) {
		t.Errorf("%s declares %v", name, sidecar.Ports)
	}
	for _, probe := range []*core.Probe{sidecar.ReadinessProbe, sidecar.LivenessProbe} {
		if port := probe.HTTPGet.Port.String(); port != "harvest-ops" {
			t.Errorf("%s is probed on port %s", name, port)
		}
	}
	for _, c := range pod.Spec.Containers {
		if c.Name == sidecar.Name {
			continue
		}
		want := map[string]string{"HARVEST_BASE_URL": "http://" + proxyAddress + "/v2"}
		if s.CADir != "" {
			want["HTTPS_PROXY"] = "http://" + proxyAddress
			want["https_proxy"] = "http://" + proxyAddress
		}
		for variable, value := range want {
			if got := valueIn(c, variable); got != value {
				t.Errorf("%s: %s is %q, want %q", name, variable, got, value)
			}
		}
	}
}

func TestApplicationsAndProbesCallWhereTheSidecarListens(t *testing.T) {
	withEachTool(t, func(t *testing.T, tool tool) {
		wantPorts(t, tool.addSidecar(t, crowdedJob, true), "crowded", "127.0.0.1:7480", 7481)
	})
}

func TestTheManualsPatchMovesTheSidecarsPorts(t *testing.T) {
	patch := yamlUnder(t, "deploying.md", "Moving the sidecar's ports", 1)[0]
	dir := workloadsKustomization(t, exampleWorkloads(), false, patch)
	withEachKustomizer(t, func(t *testing.T, k kustomizer) {
		n := k.build(t, dir)
		wantPorts(t, n, "timesheets", "127.0.0.1:9480", 9481)
		wantPorts(t, n, "nightly-report", "127.0.0.1:7480", 7481)
	})
}

func TestSettingsMoveTheSidecarsPorts(t *testing.T) {
	dir, workloads := workloadsChart(t, crowdedJob)
	documented := valuesFlag(t, yamlUnder(t, "helm.md", "Moving the sidecar's ports", 1)[0])
	const listen = "--set=arguments.settings.PROXY_LISTEN="
	const allowRemote = "harvest-proxy.settings.PROXY_ALLOW_REMOTE=true"
	for _, c := range []struct {
		flags   []string
		address string
		opsPort int32
	}{
		{flags: []string{documented}, address: "127.0.0.1:9480", opsPort: 9481},
		{flags: []string{documented, "--set=arguments.native=false"}, address: "127.0.0.1:9480", opsPort: 9481},
		{flags: []string{documented, "--set=harvest-proxy.install=true"}, address: "127.0.0.1:9480", opsPort: 9481},
		{flags: []string{documented, listen + "[::1]:8480"}, address: "[::1]:8480", opsPort: 9481},
		{flags: []string{documented, listen}, address: "127.0.0.1:7480", opsPort: 9481},
		{flags: []string{"--set=arguments.settings.PROXY_OPS_LISTEN=0.0.0.0:65535"}, address: "127.0.0.1:7480", opsPort: 65535},
		{flags: []string{listen + ":8480," + allowRemote}, address: "127.0.0.1:8480", opsPort: 7481},
		{flags: []string{listen + ":8480," + allowRemote + ",harvest-proxy.install=true"}, address: "127.0.0.1:8480", opsPort: 7481},
	} {
		n := template(t, dir, append(c.flags, workloads, "--set=arguments.httpsProxy=true")...)
		wantPorts(t, n, "crowded", c.address, c.opsPort)
	}
}

func TestMovedPortsChangeNothingThatTheNamespaceShares(t *testing.T) {
	dir, workloads := workloadsChart(t, crowdedJob)
	const install = "--set=harvest-proxy.install=true,harvest-proxy.monitoring.podMonitor=true"
	const move = "--set=harvest-proxy.settings.PROXY_LISTEN=localhost:9480,harvest-proxy.settings.PROXY_OPS_LISTEN=:9481"
	before := template(t, dir, workloads, install).byName()
	for name, object := range template(t, dir, workloads, install, move).byName() {
		if name != "Job/crowded" && asJSON(object) != asJSON(before[name]) {
			t.Errorf("%s has changed", name)
		}
	}
}

func TestPortsThatCannotWorkAreRefused(t *testing.T) {
	dir, workloads := workloadsChart(t, crowdedJob)
	wantRefusals(t, dir, workloads, map[string]string{
		"arguments.settings.PROXY_LISTEN=9480":               `PROXY_LISTEN must be like "localhost:7480"`,
		"arguments.settings.PROXY_LISTEN=localhost:0":        "a port from 1 to 65535",
		"arguments.settings.PROXY_OPS_LISTEN=:65536":         "a port from 1 to 65535",
		"arguments.settings.PROXY_LISTEN=localhost:7481":     "both have port 7481",
		"arguments.settings.PROXY_LISTEN=:9480":              `Make it "localhost:9480", or set PROXY_ALLOW_REMOTE`,
		"arguments.settings.PROXY_LISTEN=10.0.0.1:9480":      `make PROXY_LISTEN "localhost:9480"`,
		"arguments.settings.PROXY_OPS_LISTEN=localhost:9481": `PROXY_OPS_LISTEN must be ":9481"`,
	})
	wantRefusals(t, chart, "--kube-version=1.34.0", map[string]string{
		"settings.PROXY_OPS_LISTEN=:9481":            "of the chart that adds the sidecar",
		"standalone.settings.PROXY_OPS_LISTEN=:9481": "ports are fixed",
		"settings.PROXY_CONNECT_LISTEN=:9482":        "PROXY_CONNECT_LISTEN",
	})
}

func TestAnApplicationThatDeclaresTheSidecarsPortIsToldTheFix(t *testing.T) {
	declaring := strings.NewReplacer(
		"{name: migrate}", "{name: migrate, ports: [{containerPort: 9481}]}, "+
			"{name: logs, restartPolicy: Always, ports: [{containerPort: 2020}]}",
		"{name: second}", "{name: second, ports: [{containerPort: 7480}, {containerPort: 7481}, {containerPort: 9480, protocol: UDP}]}")
	dir, workloads := workloadsChart(t, declaring.Replace(crowdedJob))
	const moveProxy = "arguments.settings.PROXY_LISTEN=localhost:9480"
	const moveOps = "arguments.settings.PROXY_OPS_LISTEN=:9481"
	wantRefusals(t, dir, workloads, map[string]string{
		moveOps:   `"second" declares port 7480, which the sidecar uses. In the argument "settings", set PROXY_LISTEN`,
		moveProxy: `"second" declares port 7481, which the sidecar uses. In the argument "settings", set PROXY_OPS_LISTEN`,

		moveProxy + ",arguments.settings.PROXY_OPS_LISTEN=:2020": `"logs" declares port 2020`,
	})
	// A UDP port is no conflict, nor is that of an init container which ends before the sidecar starts.
	wantPorts(t, template(t, dir, workloads, "--set="+moveProxy+","+moveOps), "crowded", "127.0.0.1:9480", 9481)
}
