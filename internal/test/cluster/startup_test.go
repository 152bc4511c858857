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

// startupTimes starts pods with and without the sidecar in turn, and returns the median time of each kind.
// It fails if an application's first call does.
func (f *fixture) startupTimes(rounds int) (with, without time.Duration) {
	var withSidecar, withoutSidecar []time.Duration
	for round := range rounds {
		withSidecar = append(withSidecar, f.startPod(fmt.Sprint("with-", round), `container: {args: [--calls=1]}`))
		withoutSidecar = append(withoutSidecar, f.startPod(fmt.Sprint("without-", round), "container: {args: [--calls=0]}\nsidecar: null"))
	}
	slices.Sort(withSidecar)
	slices.Sort(withoutSidecar)
	return withSidecar[rounds/2], withoutSidecar[rounds/2]
}

func TestAnApplicationsFirstCallWorks(t *testing.T) {
	installedFixture(t).startupTimes(3)
}

func BenchmarkStartup(b *testing.B) {
	const target = 500 * time.Millisecond
	with, without := installedFixture(b).startupTimes(21)
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(with.Seconds(), "s-with")
	b.ReportMetric(without.Seconds(), "s-without")
	b.ReportMetric((with - without).Seconds(), "s-delay")
	if with-without > target {
		b.Errorf("the sidecar delays the application by %v, and the target is %v", with-without, target)
	}
}
