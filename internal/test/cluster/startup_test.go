//go:build linux

package cluster

import (
	"fmt"
	"slices"
	"testing"
	"time"
)

// startPod starts a pod that makes one call, and returns how long it took until its application ran.
// The result includes any difference between the clocks of this machine and the node.
func (f *fixture) startPod(name, values string) time.Duration {
	f.t.Helper()
	manifest := f.pipe("kind: Pod\n"+values, "helm", "template", name, "./application", "--values=-")
	created := time.Now()
	f.pipe(manifest, "kubectl", "create", "--filename=-")
	f.kubectl("wait", "--for=jsonpath={.status.phase}=Succeeded", "pod/"+name, timeoutFlag)
	started := f.harvest.reports()[name].StartedAt
	if started.IsZero() {
		f.t.Fatalf("%s has sent no report", name)
	}
	f.kubectl("delete", "pod/"+name, timeoutFlag)
	return started.Sub(created)
}

const makesOneCall = "container: {args: [--calls=1]}\n"

func TestAnApplicationsFirstCallWorks(t *testing.T) {
	f := installedFixture(t)
	for round := range 3 {
		f.startPod(fmt.Sprint("pod-", round), makesOneCall)
	}
}

// The pods of the benchmark. The idle sidecar shows what the kubelet itself takes for any native sidecar.
const (
	alone       = "container: {args: [--calls=0]}\nsidecar: null\n"
	idleSidecar = alone + `
spec:
  initContainers:
    - name: idle
      image: ` + applicationImage + `
      restartPolicy: Always
      command: [sh, -c, "trap exit TERM; sleep 600 & wait"]
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
        allowPrivilegeEscalation: false
        capabilities: {drop: [ALL]}
`
	ordinarySidecar = `
container: {command: [sh, -c, "testapp call --calls 1; pkill -TERM -x harvest-proxy"]}
spec: {shareProcessNamespace: true, terminationGracePeriodSeconds: 0}
sidecar: {native: false}
`
)

func BenchmarkStartup(b *testing.B) {
	const (
		rounds = 15
		target = 500 * time.Millisecond
	)
	f := installedFixture(b)
	kinds := map[string]string{"alone": alone, "idle": idleSidecar, "native": makesOneCall, "ordinary": ordinarySidecar}
	times := map[string][]time.Duration{}
	for round := range rounds {
		for kind, values := range kinds {
			// The kubelet looks at its containers once a second, and the pod before has ended at such a look.
			// These pauses spread the starts evenly over that second.
			time.Sleep(time.Duration(round) * time.Second / rounds)
			times[kind] = append(times[kind], f.startPod(fmt.Sprint(kind, "-", round), values))
		}
	}
	median := func(kind string) time.Duration { return slices.Sorted(slices.Values(times[kind]))[rounds/2] }
	b.Log("an application alone starts after", median("alone"))
	for _, kind := range []string{"idle", "native", "ordinary"} {
		delay := median(kind) - median("alone")
		b.Log("the", kind, "sidecar delays it by", delay)
		if kind != "idle" && delay > target {
			b.Error("that misses the target of", target)
		}
	}
}
