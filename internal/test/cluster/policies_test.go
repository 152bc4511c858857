//go:build linux

package cluster

import (
	"testing"
)

func TestTheNetworkPoliciesAdmitOnlyWhomTheyName(t *testing.T) {
	f := newFixture(t)
	// One further namespace plays each role in turn.
	outside := &fixture{namespace: newNamespace(t)}
	outside.copyIn(f.path("application"), "application")
	f.install("deploy/helm", "--set=publicURL=http://localhost:7482", "--set=networkPolicy.monitoringNamespace="+outside.name)
	f.idlePod("sidecar", obeysSIGTERM)
	f.idlePod("admin", obeysSIGTERM+"\nsidecar: null\nlabels: {harvest-proxy-admin: client}")
	f.idlePod("stranger", obeysSIGTERM+"\nsidecar: null")
	// The labels count only in the proxy's own namespace.
	outside.idlePod("outsider", obeysSIGTERM+"\nsidecar: null\nlabels: {harvest-proxy: sidecar, harvest-proxy-admin: client}")

	standaloneIP := f.field("pod/"+f.pods("harvest-proxy=standalone")[0], "{.status.podIP}")
	redis := []string{f.field("pod/harvest-proxy-redis-0", "{.status.podIP}"), "6379"}
	operations := []string{standaloneIP, "7481"}
	connectPages := []string{standaloneIP, "7482"}
	harvest := []string{f.field("pod/harvest", "{.status.podIP}"), "8443"}

	// A policy takes a moment to apply to a new pod.
	want := func(from *fixture, pod string, address []string, admitted bool) {
		t.Helper()
		outcome := map[bool]string{true: "admitted", false: "refused"}
		f.eventually(pod+" is "+outcome[admitted]+" at port "+address[1], func() bool {
			script := `if nc -w 2 "$0" "$1" -e true; then echo admitted; else echo refused; fi`
			return from.kubectl("exec", pod, "--", "sh", "-c", script, address[0], address[1]) == outcome[admitted]
		})
	}
	want(f, "sidecar", redis, true)
	want(f, "admin", operations, true)
	want(f, "stranger", harvest, true)
	want(outside, "outsider", operations, true)

	want(f, "stranger", redis, false)
	want(f, "admin", redis, false)
	want(outside, "outsider", redis, false)
	want(f, "stranger", operations, false)
	want(f, "sidecar", operations, false)
	want(f, "admin", connectPages, false)
	want(outside, "outsider", connectPages, false)
	want(f, "harvest-proxy-redis-0", harvest, false)

	f.install("deploy/helm", "--set=publicURL=http://localhost:7482", "--set=networkPolicy.ingressNamespace="+outside.name)
	want(outside, "outsider", connectPages, true)
	want(outside, "outsider", operations, false)
}
